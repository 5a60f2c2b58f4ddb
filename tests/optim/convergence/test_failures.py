"""Ways in which line searches break down, or stop too early, and must not."""

import sys

import pytest
import torch
import torch.distributed as dist
from pytest import approx
from torch import nn

from tests.optim.contract.table import batch, error, ordinary
from tests.optim.running import Run, every_class, quadratic, rosenbrock
from torchopt_ext import LBFGS, LineSearchGD, Newton, NewtonCG, NonlinearCG, Status

pytestmark = pytest.mark.filterwarnings("ignore:.*See optimizer.report")


@every_class
@pytest.mark.parametrize(
    ("f", "start", "answer"),
    [(lambda x: x - x.log(), 3.0, 1), (lambda x: (1 + x**2).sqrt(), 100.0, 0)],
    ids=["step leaves the domain", "step overshoots"],
)
def test_a_bad_first_step_is_recovered(cls, f, start, answer):
    run = Run(cls, f, start, max_iter=200)
    assert run.step() == approx(answer, abs=1e-12)
    assert run.report.status is Status.CONVERGED


@pytest.mark.slow
@every_class
def test_a_kink_never_raises_the_loss(cls):
    run = Run(cls, torch.abs, 1.3, max_iter=1)
    losses = [1.3] + [abs(run.step()) for _ in range(20)]
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] < 1e-3


@pytest.mark.slow
@every_class
def test_a_kink_that_is_no_minimum_is_no_success(cls):
    run = Run(
        cls, lambda x: 10 * (x[0] - x[1]).abs() + (x.sum() - 2) ** 2 / 100, [3.3, 5], max_iter=60
    )
    run.step()
    assert run.report.status is not Status.CONVERGED or run.report.loss < 1e-12


def turns_nan(x, calls):
    return rosenbrock(x) * (torch.nan if calls > 1 else 1)


def gradient_turns_nan(x, calls):
    return rosenbrock(x) + ((x - x.detach()).abs().sqrt().sum() if calls > 1 else 0)


def wrong_sign(x, calls):
    return 2 * x.detach().square().sum() - x.square().sum()


@pytest.mark.slow
@every_class
@pytest.mark.parametrize("fault", [turns_nan, wrong_sign])
def test_a_failed_search_leaves_the_parameters_bit_for_bit(cls, fault):
    run = Run(cls, None, [0.1 + 0.2, 1 / 3])
    run.f = lambda x: fault(x, len(run.visited))
    with pytest.warns(UserWarning, match="optimizer.report"):
        assert run.step() == [0.1 + 0.2, 1 / 3]
    assert run.report.status in (Status.LINE_SEARCH_FAILED, Status.NOT_FINITE)
    assert run.report.step_size == 0
    assert run.report.evaluations < 300


@every_class
def test_a_gradient_that_is_not_finite_is_not_accepted(cls):
    run = Run(cls, None, [0.3, 0.7], line_search="wolfe")
    run.f = lambda x: gradient_turns_nan(x, len(run.visited))
    assert run.step() == [0.3, 0.7]


@every_class
def test_a_nan_batch_costs_only_its_own_step(cls):
    run, twin = (
        Run(cls, rosenbrock, [-1.2, 1], max_iter=2),
        Run(cls, rosenbrock, [-1.2, 1], max_iter=2),
    )
    before = run.step()
    run.f = lambda x: rosenbrock(x) * torch.nan
    assert run.step() == before
    assert run.report.status is Status.NOT_FINITE
    run.f = rosenbrock
    assert run.step() == twin.step(2)


@pytest.mark.slow
@every_class
@pytest.mark.parametrize("exception", [RuntimeError, KeyboardInterrupt])
def test_an_exception_leaves_the_last_accepted_point(cls, exception):
    accepted = Run(cls, rosenbrock, [-1.2, 1], max_iter=1)
    points = [accepted.x.tolist()] + [accepted.step() for _ in range(8)]
    for fatal in range(1, 8):
        run = Run(cls, None, [-1.2, 1], max_iter=10)

        def f(x, run=run, fatal=fatal):
            if len(run.visited) >= fatal:
                raise exception
            return rosenbrock(x)

        run.f = f
        with pytest.raises(exception):
            run.step()
        assert run.x.tolist() in points
        run.f = rosenbrock
        run.step()
        assert run.report.loss < 24


@pytest.mark.slow
@every_class
@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1, 0), (1e12, 0), (1, -5)])
def test_rosenbrock_at_any_scale(cls, scale, shift):
    run = Run(cls, lambda x: scale * rosenbrock(x) + shift, [-1.2, 1], max_iter=5000)
    assert run.step() == approx([1, 1], abs=1e-10)
    assert run.report.status is Status.CONVERGED


@pytest.mark.slow
@every_class
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_tolerance_beyond_the_dtype_ends_at_its_precision(cls, scale):
    f, a, b = quadratic(5, condition=10)
    run = Run(
        cls,
        lambda x: scale * f(x.double()).float(),
        [0] * 5,
        torch.float32,
        max_iter=2000,
        tolerance_grad=scale * 1e-12,
    )
    assert run.step() == approx(torch.linalg.solve(a, b).tolist(), abs=1e-6)
    assert run.report.status is Status.PRECISION_LIMIT


@every_class
def test_a_loss_that_cancels_is_followed_by_its_slopes(cls):
    f, a, b = quadratic(4, condition=10)
    answer = torch.linalg.solve(a, b)
    run = Run(cls, lambda x: f(x) - f(answer), [0] * 4, max_iter=2000)
    assert run.step() == approx(answer.tolist(), abs=1e-12)
    assert run.report.status is Status.CONVERGED


@pytest.mark.slow
@every_class
def test_one_step_of_200_iterations_equals_ten_of_20(cls):
    whole, parts = (Run(cls, rosenbrock, [-1.2, 1], max_iter=n) for n in (200, 20))
    assert whole.step() == parts.step(10)


@every_class
def test_stepping_at_an_exact_minimum_is_harmless(cls):
    run = Run(cls, rosenbrock, [1, 1])
    assert run.step(3) == [1, 1]
    assert (run.report.status, run.report.evaluations) == (Status.CONVERGED, 1)
    run.f = lambda x: rosenbrock(x - 0.1)
    assert run.step() != [1, 1]


@every_class
@pytest.mark.parametrize("budget", [1, 2, 3, 7])
def test_max_eval_is_kept_and_counted(cls, budget):
    run = Run(cls, rosenbrock, [-1.2, 1], max_iter=100, max_eval=budget)
    run.step()
    assert len(run.visited) == run.report.evaluations == budget
    assert run.report.status is Status.MAX_EVAL
    assert run.report.loss == rosenbrock(run.x).item() <= 24.2


@pytest.mark.slow
@every_class
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("f", [torch.sum, lambda x: x[0] ** 2 + 3 * x[1]], ids=["plane", "trough"])
def test_an_unbounded_loss_ends_finite_and_without_success(cls, dtype, f):
    run = Run(cls, f, [1, 1], dtype, max_iter=100)
    run.step()
    assert run.x.isfinite().all()
    assert run.report.status is not Status.CONVERGED
    assert run.report.loss < 0


@every_class
def test_nothing_from_one_batch_is_taken_for_the_next(cls):
    run = Run(cls, lambda x: (x - 1).square().sum(), [0, 0], max_iter=100)
    run.step()
    run.f = lambda x: 1e6 + 3 * (x + 2).square().sum()
    assert run.step() == approx([-2, -2], abs=1e-10)


@every_class
def test_given_tolerances_are_literal(cls):
    def f(x):
        return (x**4).sum()

    run = Run(cls, f, [1, 2], max_iter=5000, tolerance_grad=1e-2)
    run.step()
    assert run.report.status is Status.CONVERGED
    assert 1e-8 < run.report.grad_norm <= 1e-2
    run = Run(cls, f, [1, 2], max_iter=5000, tolerance_change=1e-3)
    run.step()
    assert run.report.status is Status.SMALL_CHANGE
    assert 1e-12 < run.report.loss < 0.1


def raw_features():
    year, income = torch.randint(2000, 2024, (300,)).float(), 5e4 * torch.rand(300)
    features = torch.stack([torch.ones(300), year, income], 1)
    y = 1000 * (year - 2012) + 0.2 * income + 1000 * torch.randn(300)
    return features, y


@pytest.mark.slow
@pytest.mark.parametrize("cls", [NonlinearCG, LBFGS, Newton, NewtonCG])
@pytest.mark.parametrize("max_iter", [1, 20])
def test_the_narrow_valley_of_raw_features_is_followed_in_float32(cls, max_iter):
    features, y = raw_features()
    run = Run(
        cls, lambda w: (features @ w - y).square().mean(), [0] * 3, y.dtype, max_iter=max_iter
    )
    run.step(400 // max_iter)
    best = torch.linalg.lstsq(features.double(), y.double()).solution
    assert run.report.loss == approx(run.f(best.float()).item(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("cls", [LineSearchGD, NonlinearCG, LBFGS])
def test_the_check_for_a_valley_respects_a_mask(cls):
    features, y = raw_features()
    run = Run(cls, lambda w: (features @ w - y).square().mean(), [1] * 3, y.dtype, max_iter=100)

    @run.x.register_post_accumulate_grad_hook
    def mask(w):
        w.grad[0] = 0

    assert run.step(5)[0] == 1


class Opaque(torch.autograd.Function):
    """Its backward raises if it is asked for a graph."""

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, grad):
        return torch.add(grad, 0, out=torch.empty_like(grad))


def test_the_check_for_a_valley_leaves_ddp_working(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        layers = nn.Sequential(nn.Linear(3, 2), nn.Linear(2, 2)).double()
        layers[0].register_forward_hook(lambda module, inputs, output: Opaque.apply(output))
        model = nn.parallel.DistributedDataParallel(layers)
        optimizer = LBFGS(model.parameters(), max_iter=200)
        for _ in range(3):
            optimizer.step(ordinary(optimizer, lambda: error(model, *batch())))
        assert optimizer.report.status is Status.CONVERGED
    finally:
        dist.destroy_process_group()
