"""Worked examples from course notes, recomputed in float64."""

from itertools import chain, pairwise

import pytest
import torch
from pytest import approx
from torch import nn

from tests.optim.contract.table import assert_close, flat, network, ordinary, train
from tests.optim.running import Run, quadratic, rosenbrock
from torchopt_ext import LineSearchGD, Newton, Status


def quartic(x):
    return x[0] ** 4 + x[1] ** 4 - 16 * x[0] * x[1]


def test_fixed_steps_on_a_quartic():
    run = Run(LineSearchGD, quartic, [1, 1], lr=0.01, line_search="none")
    assert run.step(30) == approx([1.99995558586289] * 2, rel=1e-13)


def test_bare_newton_on_the_same_quartic():
    run = Run(Newton, quartic, [1.2, 1.2], line_search="none")
    assert run.step() == approx([10.8] * 2, rel=1e-13)
    assert run.step(8) == approx([2.00000004189571] * 2, rel=1e-13)


def test_halving_in_one_variable():
    run = Run(
        LineSearchGD, lambda x: 2 * x**4 - 4 * x**2 + x + 20, -1.5, lr=0.05, line_search="halving"
    )
    expected = [-0.8, -0.9652, -1.0416036, -1.0562149, -1.0573798]
    assert [run.step() for _ in expected] == approx(expected, abs=1e-7)


def test_halving_on_the_three_hump_camel():
    def camel(x):
        return 2 * x[0] ** 2 - 1.05 * x[0] ** 4 + x[0] ** 6 / 6 + x[0] * x[1] + x[1] ** 2

    run = Run(LineSearchGD, camel, [2, 1.5], lr=0.1, line_search="halving")
    assert run.step() == approx([1.21, 1])
    assert run.x.grad.tolist() == approx([7.9, 5])
    assert run.step(41) == approx([0.000208995, -0.000504558], abs=1e-9)


@pytest.mark.slow
def test_halving_is_slow_on_rosenbrock():
    run = Run(LineSearchGD, rosenbrock, [1.25, 1.5], lr=0.0025, line_search="halving", max_iter=50)
    run.step(114)
    assert run.report.loss > 1e-5
    run.step(2)
    assert run.report.loss < 1e-5


@pytest.mark.filterwarnings("ignore:.*line search found no lower")
@pytest.mark.parametrize(
    ("lr", "status"), [(1000, Status.RUNNING), (1100, Status.LINE_SEARCH_FAILED)]
)
def test_halving_gives_up_below_a_1024th(lr, status):
    run = Run(LineSearchGD, torch.square, 1.0, lr=lr, line_search="halving")
    assert run.step() == approx(1 - 2 * lr / 1024 if lr == 1000 else 1)
    assert run.report.status is status


def test_an_exact_step():
    run = Run(
        LineSearchGD,
        lambda x: 4 * x[0] ** 2 - 4 * x[0] * x[1] + 2 * x[1] ** 2,
        [2, 3],
        line_search="exact",
    )
    assert run.step() == approx([0, 1], abs=1e-14)
    assert run.report.step_size == approx(0.5, rel=1e-14)


@pytest.mark.parametrize("b", [0.01, 0.1, 10])
def test_exact_steps_zigzag(b):
    run = Run(LineSearchGD, lambda x: (x[0] ** 2 + b * x[1] ** 2) / 2, [b, 1], line_search="exact")
    for k in range(1, 12):
        expected = [b * ((b - 1) / (b + 1)) ** k, ((1 - b) / (1 + b)) ** k]
        assert run.step() == approx(expected, rel=1e-10)


def squares(points):
    t, y = torch.tensor(points, dtype=torch.float64).T
    return lambda line: (line[0] * t + line[1] - y).square().sum()


def test_a_line_through_four_points():
    points, fixed = [(-1, 0), (1, 1), (2, 3), (3, 2)], {"lr": 0.1, "line_search": "none"}
    assert Run(LineSearchGD, squares(points), [0, -1], **fixed).step() == approx([3.6, 1.0])
    assert Run(LineSearchGD, squares(points[2:3]), [0, -1], **fixed).step() == approx([1.6, -0.2])
    assert Run(LineSearchGD, squares(points), [0, -1]).step(200) == approx(
        [22 / 35, 5 / 7], rel=1e-12
    )


def test_the_price_of_used_fords(reference_data):
    rows = (reference_data / "ford_data.txt").read_text().split()
    data = torch.tensor(list(map(float, rows)), dtype=torch.float64).view(-1, 2)
    low, span = data.amin(0), data.amax(0) - data.amin(0)
    loss = squares(((data - low) / span).tolist())
    run = Run(LineSearchGD, loss, [0, 0.5], lr=0.01, line_search="none")
    assert run.loss().item() == approx(2.5773498181818186, rel=1e-14)
    assert run.step(119) == approx([-0.78653161, 1.04801929], abs=1e-8)
    assert run.report.loss == approx(0.5781415209296815, rel=1e-13)
    m, b = Run(LineSearchGD, loss, [0, 0.5], max_iter=2000).step()
    slope = m * span[1] / span[0]
    assert [low[1] + b * span[1] - slope * low[0], slope] == approx([11687.218, -67.2845], rel=1e-6)


def test_no_search_is_sgd():
    ours, theirs = network(), network()

    def groups(model):
        first = {"params": model[0].parameters(), "lr": 0.03, "weight_decay": 0.1}
        return [first, {"params": model[2].parameters()}]

    train(ours, LineSearchGD(groups(ours), lr=0.1, line_search="none"), range(10))
    train(theirs, torch.optim.SGD(groups(theirs), lr=0.1), range(10))
    assert_close(flat(ours.parameters()), flat(theirs.parameters()), 1e-13)


def test_classic_armijo_halves_from_lr_on_every_iteration():
    f, a, b = quadratic(4)
    run, x = Run(LineSearchGD, f, [0] * 4, c1=0.5, adaptive=False), torch.zeros_like(b)
    for _ in range(20):
        g, t = a @ x - b, 1.0
        while f(x - t * g) > f(x) - t * g @ g / 2:
            t /= 2
        x = x - t * g
        assert run.step() == approx(x.tolist(), rel=1e-12)


def test_on_mini_batches_most_steps_cost_two_calls_and_one_backward():
    model, backwards, calls = network(), [], 0
    model[0].weight.register_hook(lambda grad: backwards.append(1))
    optimizer = LineSearchGD(model.parameters())
    for index in range(200):
        train(model, optimizer, [index])
        calls += optimizer.report.evaluations
    assert calls < 2.5 * 200
    assert len(backwards) == 200


def test_the_step_recovers_when_the_loss_changes_scale():
    f, a, b = quadratic(3, condition=3)
    run = Run(LineSearchGD, lambda x: 1e8 * f(x), [0] * 3)
    run.step(2)
    run.f = f
    assert run.step(80) == approx(torch.linalg.solve(a, b).tolist(), rel=1e-6)


def steps_on_batches(curvatures):
    """The accepted steps when each batch is a parabola, a unit from its minimum at its start."""
    run, steps = Run(LineSearchGD, None, 1000.0), []
    for curvature in curvatures:
        centre = run.x.item() + 1
        run.f = lambda x, curvature=curvature, centre=centre: 5 + curvature * (x - centre) ** 2 / 2
        run.step()
        steps.append(run.report.step_size)
    return steps


def test_one_hard_batch_does_not_set_the_pace():
    assert steps_on_batches([1, 1, 4, 1]) == approx([1, 1.1, 1 / 4, 1.1**2 / 2])


def test_on_a_full_batch_the_loss_falls_on_every_step():
    run = Run(LineSearchGD, rosenbrock, [-1.2, 1])
    losses = [rosenbrock(torch.tensor(run.step(), dtype=torch.float64)) for _ in range(100)]
    assert all(after < before for before, after in pairwise(losses))


def test_an_easy_batch_may_rise_as_far_as_the_recent_mean():
    run = Run(LineSearchGD, None, 1000.0)
    for floor, curvature in [(0, 1), (0, 1), (40, 1), (10, 2)]:
        centre = run.x.item() + 1
        run.f = lambda x, f=floor, k=curvature, c=centre: f + k * (x - c) ** 2 / 2
        run.step()
    assert run.report.step_size == approx(1.1**3)
    assert 11 < run.report.loss < 20.5


def trained(model, optimizer, x, labels, shift=0):
    """The accuracy after one pass over the batches, on a cosine schedule."""
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(x))
    for batch in zip(x, labels, strict=True):

        def loss(batch=batch):
            return nn.functional.cross_entropy(model(batch[0]), batch[1]) + shift

        optimizer.step(ordinary(optimizer, loss))
        schedule.step()
    return (model(x.flatten(0, 1)).argmax(-1) == labels.flatten()).float().mean().item()


@pytest.mark.slow
def test_the_step_does_not_collapse_under_batch_norm():
    centres, labels = torch.randn(10, 30), torch.randint(10, (150, 32))
    x = centres[labels] + 1.5 * torch.randn(150, 32, 30)

    def accuracy(cls, **options):
        torch.manual_seed(1)
        layers = [(nn.Linear(30, 30), nn.BatchNorm1d(30), nn.ReLU()) for _ in range(8)]
        model = nn.Sequential(*chain(*layers), nn.Linear(30, 10))
        return trained(model, cls(model.parameters(), **options), x, labels)

    assert accuracy(LineSearchGD) > max(accuracy(torch.optim.SGD, lr=r) for r in (0.1, 0.3)) - 0.05


def test_far_steeper_batches_are_soon_followed():
    assert 0.02 < 1e6 * steps_on_batches([1] + [1e6] * 25)[-1] < 2


def test_mini_batches_reach_a_far_answer():
    x = torch.randn(400, 8, 3, dtype=torch.float64)
    answer = torch.tensor([1e6, -2e6, 3e6], dtype=torch.float64)
    run = Run(LineSearchGD, None, [0, 0, 0])
    for batch in x:
        run.f = lambda w, batch=batch: (batch @ (w - answer)).square().mean()
        run.step()
    assert run.x.tolist() == approx(answer.tolist())


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, -10])
def test_small_batches_do_about_as_well_as_tuned_sgd(shift):
    centres, labels = torch.rand(10, 50), torch.randint(10, (600, 4))
    x = centres[labels] + 0.6 * torch.randn(600, 4, 50)

    def accuracy(cls, **options):
        torch.manual_seed(1)
        model = nn.Sequential(nn.Linear(50, 24), nn.ReLU(), nn.Linear(24, 10))
        return trained(model, cls(model.parameters(), **options), x, labels, shift)

    assert accuracy(LineSearchGD) > max(accuracy(torch.optim.SGD, lr=r) for r in (0.03, 0.1)) - 0.03


def rough(x, phase):
    """A bowl under ripples that are low, but far steeper than it."""
    return (x - 1).square().mean() + 1e-3 * (1e5 * x + phase).sin().mean()


def test_on_batches_a_rough_loss_gets_a_move_of_a_hundredth_of_the_weights():
    run, moves = Run(LineSearchGD, None, [2.0] * 400), []
    for phase in torch.randn(60, 400, dtype=torch.float64):
        run.f, before = (lambda x, phase=phase: rough(x, phase) + phase[0] / 100), run.x.clone()
        run.step()
        moves.append(((run.x - before).norm() / before.norm()).item())
    assert torch.tensor(moves[30:]).median() == approx(0.01, rel=0.2)


def test_on_a_full_batch_a_rough_loss_falls_on_every_step():
    run = Run(LineSearchGD, lambda x: rough(x, torch.arange(400)), [2.0] * 400)
    losses = [run.step() and run.report.loss for _ in range(8)]
    assert all(after <= before for before, after in pairwise(losses)) and losses[-1] < losses[0]


def test_a_long_move_that_raises_the_loss_beyond_its_spread_is_not_kept():
    run = Run(LineSearchGD, None, [2.0] * 400)
    for phase in torch.randn(25, 400, dtype=torch.float64):
        start = run.x.detach().clone()

        def with_a_cliff(x, phase=phase, start=start):
            return rough(x, phase) + phase[0] / 100 + ((x - start).norm() > 0.01)

        run.f = with_a_cliff
        run.step()
        assert (run.x - start).norm() <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize("dies", [False, True])
def test_a_stalled_run_warns_once(dies, recwarn):
    run = Run(LineSearchGD, None, [1.0, 1.0])
    for step, noise in enumerate(torch.randn(150).tolist()):
        steepness = 1.0 if not dies else 0.0 if step > 10 else 1e-9
        centre = run.x.detach() + 1e-7
        run.f = lambda x, k=steepness, c=centre, n=noise: k * (1e6 * (x - c)).square().sum() + n
        run.step()
    assert ["has stalled" in str(w.message) for w in recwarn] == [True]


def test_a_run_that_is_dead_from_the_start_warns_once(recwarn):
    Run(LineSearchGD, lambda x: x.relu().sum() + 1, [-1.0, -1.0]).step(110)
    assert ["has stalled" in str(w.message) for w in recwarn] == [True]


def test_a_converged_run_does_not_warn(recwarn):
    run = Run(LineSearchGD, None, [30.0, -20.0])
    for scale in torch.rand(170, 2, dtype=torch.float64) + 0.1:
        run.f = lambda x, scale=scale: (scale * (x - 1).square()).sum()
        run.step()
    assert run.x.tolist() == approx([1, 1]) and not recwarn
