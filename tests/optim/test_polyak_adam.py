"""PolyakAdam's step size, and the ways in which it gets the loss."""

import math
from itertools import chain, pairwise

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR

from torchopt_ext import PolyakAdam, Status


def rates(losses, norms, size=8, **options):
    """The step sizes that a given series of losses and gradient 1-norms brings about."""
    x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    optimizer, found = PolyakAdam([x], **options), []
    for loss, norm in zip(losses, norms, strict=True):
        x.grad = torch.full_like(x, norm / size)
        optimizer.step(loss=loss)
        found.append(optimizer.report.step_size.item())
    return found


def a_run(steps=60):
    t = torch.arange(1, steps + 1, dtype=torch.float64)
    return (2 / t.sqrt() + 0.1 * torch.randn_like(t)).tolist(), (50 + 500 / t).tolist()


def recent(values):
    averages = [values[0]]
    for t, value in enumerate(values[1:], start=2):
        averages.append(averages[-1] + (value - averages[-1]) / min(t, 20))
    return torch.tensor(averages, dtype=torch.float64)


def test_the_step_follows_the_documented_formula():
    losses, norms = a_run()
    t = torch.arange(1, len(losses) + 1, dtype=torch.float64)
    best = recent(losses).cummin(0).values
    jitter = recent([abs(b - a) for a, b in zip(losses[:1] + losses, losses, strict=False)])
    gap = 5 * ((t * best).cumsum(0) / t.cumsum(0) - best) + jitter
    slope = recent(norms).maximum((recent(norms).log().cumsum(0) / t).exp())
    expected = (gap / slope).maximum(0.2 / (100 * t)).clamp(max=0.2)
    assert rates(losses, norms, lr=0.5) == pytest.approx((0.5 * expected).tolist(), rel=1e-9)


@pytest.mark.slow
@given(scale=st.floats(1e-6, 1e6), shift=st.floats(-1e3, 1e3), maximize=st.booleans())
def test_the_step_ignores_the_scale_the_offset_and_the_sign_of_the_loss(scale, shift, maximize):
    losses, norms = a_run(15)
    moved = [(-scale if maximize else scale) * (loss + shift) for loss in losses]
    found = rates(moved, [scale * norm for norm in norms], maximize=maximize)
    assert found == pytest.approx(rates(losses, norms), rel=1e-6)


@pytest.mark.slow
def test_a_spike_is_forgotten():
    losses, norms = a_run(700)
    calm = rates(losses, norms)[-1]
    losses[100], norms[100] = 1e6, 1e8
    assert calm / 10 < rates(losses, norms)[-1] < 2 * calm


def test_max_step_bounds_the_step():
    losses, norms = [100.0, 50.0, 20.0], [1.0] * 3
    assert rates(losses, norms, size=1000)[-1] == pytest.approx(0.04)
    assert rates(losses, norms, max_step=7.0)[-1] == 7
    assert rates(losses, norms, max_step=math.inf)[0] == pytest.approx(0.002)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_floor_shortens_the_step_only_when_the_loss_is_near_it(sign):
    losses, norms, options = [sign * 9.0, sign * 7.0], [100.0] * 2, {"maximize": sign < 0}
    assert rates(losses, norms, floor=sign * 7.9, **options)[-1] == pytest.approx(2 * 0.1 / 100)
    assert rates(losses, norms, floor=sign * 8.0, **options)[-1] == 0
    assert rates(losses, norms, floor=-sign * 50, **options) == rates(losses, norms, **options)


@pytest.mark.slow
def test_a_stated_floor_gives_convergence_without_a_schedule():
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = PolyakAdam([x], floor=-5)
    for _ in range(600):
        optimizer.step(lambda: (x - 3).square().sum() - 5)
    assert x.tolist() == pytest.approx([3, 3], abs=1e-4)


def test_a_floor_that_the_loss_has_gone_below_is_ignored():
    losses, norms = [9.0, 7.0, 20.0], [100.0] * 3
    assert rates(losses, norms, floor=10) == rates(losses, norms)


def test_a_zero_gradient_is_harmless(device):
    x = torch.zeros(2, device=device, requires_grad=True)
    optimizer = PolyakAdam([x], floor=0)
    for _ in range(3):
        optimizer.step(lambda: x.square().sum())
    assert x.tolist() == [0, 0] and optimizer.report.status is Status.RUNNING
    for _ in range(50):
        optimizer.step(lambda: (x - 1).square().sum())
    assert x.min() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_noisy_regression_with_a_negative_floor_reaches_least_squares(scale):
    x = torch.randn(512, 5)
    y = x @ torch.randn(5, 1) + torch.randn(512, 1)
    model = nn.Linear(5, 1, bias=False)
    optimizer = PolyakAdam(model.parameters())
    schedule = CosineAnnealingLR(optimizer, 400)
    for rows in torch.randint(512, (400, 64)):
        optimizer.step(lambda rows=rows: scale * (F.mse_loss(model(x[rows]), y[rows]) - 50))
        schedule.step()
    least = F.mse_loss(x @ torch.linalg.lstsq(x, y).solution, y)
    assert F.mse_loss(model(x), y) < 1.01 * least


def test_weight_decay_shrinks_by_the_rate():
    x = torch.ones(2, dtype=torch.float64, requires_grad=True)
    x.grad = torch.tensor([0, 1.0]).to(x)
    optimizer = PolyakAdam([x], weight_decay=0.5)
    optimizer.step(loss=1.0)
    assert x[0].item() == pytest.approx(1 - 0.5 * optimizer.report.step_size.item(), rel=1e-12)


def test_the_1_norm_of_a_large_gradient_is_accurate():
    x = torch.zeros(3_000_000, requires_grad=True)
    x.grad = torch.full_like(x, -0.1)
    optimizer = PolyakAdam([x])
    optimizer.step(loss=1.0)
    assert optimizer.state[x]["recent_norm"].item() == pytest.approx(300_000, rel=1e-5)


def test_observe_measures_the_gradient_before_clipping():
    losses, norms = a_run(10)
    x = torch.zeros(8, dtype=torch.float64, requires_grad=True)
    optimizer = PolyakAdam([x])
    for loss, norm in zip(losses, norms, strict=True):
        x.grad = torch.full_like(x, norm / 8)
        optimizer.observe(loss)
        nn.utils.clip_grad_norm_([x], 0.01)
        optimizer.step()
    assert optimizer.report.step_size.item() == rates(losses, norms)[-1]


def test_a_grad_scaler_passes_the_loss_and_its_skipped_steps_leave_no_trace():
    x, twin = (torch.tensor([1.0, -2.0], requires_grad=True) for _ in range(2))
    optimizer, reference, scaler = PolyakAdam([x]), PolyakAdam([twin]), torch.amp.GradScaler("cpu")
    for step in range(8):
        optimizer.zero_grad()
        scaler.scale(loss := x.square().sum()).backward()
        if step in (0, 4):
            x.grad[0] = torch.inf
        else:
            reference.step(lambda: twin.square().sum())
        scaler.step(optimizer, loss=loss)
        scaler.update()
    assert torch.equal(x, twin)


@pytest.mark.parametrize("closure", [None, lambda: None])
def test_a_missing_loss_is_refused_with_the_remedies(closure):
    x = torch.ones(2, requires_grad=True)
    x.sum().backward()
    optimizer = PolyakAdam([x])
    with pytest.raises(ValueError, match=r"(?s)step\(loss=loss\).*SupplyLoss.*AutoAdam"):
        optimizer.step(closure)
    assert x.tolist() == [1, 1] and not optimizer.state


def test_a_loss_of_many_numbers_is_refused():
    x = torch.ones(2, requires_grad=True)
    x.sum().backward()
    with pytest.raises(TypeError, match=r"one real number.*\(2,\)"):
        PolyakAdam([x]).step(loss=x)


def test_a_closure_that_covers_only_the_last_micro_batch_is_refused():
    x = torch.ones(2, requires_grad=True)

    def micro_batch():
        (loss := x.square().sum()).backward()
        return loss

    optimizer = PolyakAdam([x])
    micro_batch()
    with pytest.raises(ValueError, match="micro-batches"):
        optimizer.step(micro_batch)
    assert x.tolist() == [1, 1]

    optimizer.step(lambda: optimizer.zero_grad() or micro_batch() + micro_batch())
    assert optimizer.report.loss == 4


def test_a_small_lr_warns_once_at_the_callers_line(recwarn):
    x, y = (torch.ones(2, requires_grad=True) for _ in range(2))
    PolyakAdam([{"params": [x]}, {"params": [y], "lr": 1e-3}])
    PolyakAdam([x], lr=0.051)
    assert not recwarn
    optimizer = PolyakAdam([x], lr=0.05)
    optimizer.step(lambda: x.square().sum())
    assert [(w.filename, "Pass lr=1" in str(w.message)) for w in recwarn] == [(__file__, True)]


@pytest.mark.parametrize("option", [{"floor": 1.0}, {"maximize": True}, {"max_step": 1.0}])
def test_groups_must_agree_on_the_loss(option):
    optimizer = PolyakAdam([torch.ones(1, requires_grad=True)])
    with pytest.raises(ValueError, match="same in every group"):
        optimizer.add_param_group({"params": [torch.ones(1, requires_grad=True)], **option})
    assert len(optimizer.param_groups) == 1


def deep_network():
    torch.manual_seed(0)
    widths = [8, *[128] * 8]
    blocks = [[nn.Linear(a, b), nn.BatchNorm1d(b), nn.ReLU()] for a, b in pairwise(widths)]
    return nn.Sequential(*chain.from_iterable(blocks), nn.Linear(128, 8))


def accuracy_on_the_largest_input(model, optimizer, steps=150):
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for x in torch.randn(steps, 16, 8):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(x), x.argmax(1))
        loss.backward()
        optimizer.step(loss.detach)
        schedule.step()
    x = torch.randn(2000, 8)
    return (model.eval()(x).argmax(1) == x.argmax(1)).float().mean().item()


@pytest.mark.slow
def test_the_step_does_not_collapse_in_a_deep_network():
    def accuracy(cls, *rate):
        model = deep_network()
        return accuracy_on_the_largest_input(model, cls(model.parameters(), *rate))

    tuned = max(accuracy(torch.optim.AdamW, rate) for rate in (1e-3, 3e-3))
    assert accuracy(PolyakAdam) > 0.9 * tuned  # on one batch's slope alone it gets a quarter


def rates_when_tensors_reverse(reversing, steps, maximize=False, **options):
    """Of ten steep tensors of RMS 0.3, so many reverse their gradient at each step."""
    weights = [torch.full((4,), 0.3, dtype=torch.float64, requires_grad=True) for _ in range(10)]
    optimizer, found = PolyakAdam(weights, beta=0.0, maximize=maximize, **options), []
    for step in range(steps):
        for index, weight in enumerate(weights):
            weight.data.fill_(0.3)
            weight.grad = torch.full_like(weight, 1e9 * (-1) ** (step * (index < reversing)))
        optimizer.step(loss=(-1 if maximize else 1) / (1 + step))
        found.append(optimizer.report.step_size.item())
    return found


@pytest.mark.parametrize("maximize", [False, True])
def test_the_share_grows_unless_a_clear_majority_of_tensors_overshoots(maximize):
    undecided = rates_when_tensors_reverse(5, 50, maximize)
    expected = [0.3 * min(1e-3 * math.exp(0.2 * t), 0.08) for t in range(20, 51)]
    assert undecided[19:] == pytest.approx(expected)
    assert rates_when_tensors_reverse(7, 50, maximize)[-1] < undecided[-1] / 100


def test_the_share_respects_max_step_and_does_not_undo_a_schedule():
    assert max(rates_when_tensors_reverse(0, 50, max_step=1e-3)) == 1e-3
    assert rates_when_tensors_reverse(0, 50, lr=0.1)[-1] == pytest.approx(3e-5 * math.e)


def test_the_limit_falls_with_depth():
    def limit(depth):
        weights = [torch.zeros(100, 100, requires_grad=True) for _ in range(depth)]
        optimizer = PolyakAdam(weights)
        for loss in (2.0, 1.0):
            for weight in weights:
                weight.grad = torch.full_like(weight, 1e-12)
            optimizer.step(loss=loss)
        return optimizer.report.step_size.item()

    assert [limit(25), limit(100)] == pytest.approx([0.22 / 125, 0.22 / 1000])


@pytest.mark.slow
def test_a_stalled_run_warns_once_and_a_converged_one_does_not(recwarn):
    def run(start, then_lr=1.0, **options):
        x = torch.full((4,), start, requires_grad=True)
        optimizer = PolyakAdam([x], **options)
        for step, noise in enumerate(1e-3 * torch.randn(250)):
            optimizer.param_groups[0]["lr"] = 1.0 if step < 80 else then_lr
            optimizer.step(lambda noise=noise: (x - 3).square().sum() + noise)

    run(2.5, then_lr=1e-9)
    assert not recwarn
    run(1.0, max_step=1e-9)
    assert ["has stalled" in str(w.message) for w in recwarn] == [True]
