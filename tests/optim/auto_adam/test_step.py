"""AutoAdam against its formula and `eigh`, its invariants, and what it must survive."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.optim.contract.table import assert_close, assert_same, flat
from torchopt_ext import AutoAdam, PolyakAdam, Status
from torchopt_ext.optim.adam.auto import stack

DOUBLE = torch.float64
shapes = st.lists(st.integers(1, 9), min_size=0, max_size=4).map(tuple)
quick = settings(max_examples=12)


def feed(weights, grads, **options):
    """Copies of `weights` after a step for each entry of `grads`, and their optimizer."""
    params = [nn.Parameter(weight.clone()) for weight in weights]
    optimizer = AutoAdam(params, **options)
    for each in grads:
        for param, grad in zip(params, each, strict=True):
            param.grad = grad
        optimizer.step()
    return [param.detach() for param in params], optimizer


def noise(weights, steps):
    return [[torch.randn_like(weight) for weight in weights] for _ in range(steps)]


def rms(tensor):
    return tensor.square().mean().sqrt().item()


def regression(dtype=torch.float32):
    """A small network, and its loss on a function that it can learn."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 2)).to(dtype)
    x = torch.randn(64, 4)
    y = torch.stack([x[:, 0].sin(), x[:, 1] - x[:, 2] / 2], 1)
    return model, lambda rows=slice(None): F.mse_loss(model(x[rows].to(dtype)).float(), y[rows])


def descend(optimizer, loss, steps):
    for _ in range(steps):
        optimizer.step(loss)
    return loss().item()


def test_the_bases_become_the_eigenvectors_of_the_covariances():
    left, right = (torch.linalg.qr(torch.randn(n, n, dtype=DOUBLE)).Q for n in (3, 4))
    grad = left @ torch.diag(torch.tensor([4.0, 2, 1], dtype=DOUBLE)) @ right[:, :3].T
    _, optimizer = feed([torch.zeros_like(grad)], [[grad]] * 120)
    (state,) = optimizer.state.values()
    for name, vectors in ("row_basis", left), ("column_basis", right):
        assert_close((state[name][0].T @ vectors).abs(), torch.eye(len(vectors)).double(), 1e-3)


def test_the_rotation_helps_when_the_inputs_are_correlated():
    def final_loss(**options):
        torch.manual_seed(0)
        x = torch.randn(256, 8) * torch.logspace(0, -2, 8) @ torch.linalg.qr(torch.randn(8, 8)).Q
        student, y = nn.Linear(8, 8, bias=False), x @ torch.randn(8, 8) / 4
        optimizer = AutoAdam(student.parameters(), **options)
        for step in range(150):
            optimizer.param_groups[0]["lr"] = 1 - step / 150
            optimizer.step(lambda: F.mse_loss(student(x), y))
        return optimizer.report.loss

    assert final_loss() < final_loss(block_size=1) / 2


@quick
@given(shape=shapes, scale=st.sampled_from([1e-30, 1e-3, 1e30]))
def test_the_scale_of_the_loss_does_not_matter(shape, scale):
    weights = [torch.randn(shape, dtype=DOUBLE)]
    grads = noise(weights, 6)
    scaled = [[scale * grad] for (grad,) in grads]
    assert_close(feed(weights, scaled)[0], feed(weights, grads)[0], 1e-6)


@quick
@given(shape=shapes, powers=st.lists(st.integers(-30, 10), min_size=1, max_size=10))
def test_no_gradient_moves_a_tensor_by_more_than_its_rate(shape, powers):
    x = nn.Parameter(torch.randn(shape))
    optimizer, limit = AutoAdam([x]), 0.1 * max(rms(x), 1)
    for power in powers:
        before, x.grad = x.detach().clone(), 10.0**power * torch.randn(shape)
        given_grad = x.grad.clone()
        optimizer.step()
        assert rms(x - before) <= limit
        assert_same(x.grad, given_grad)


@pytest.mark.parametrize("shape", [(8, 6), (300, 2), (2, 300), (8, 3, 2), (40,)])
def test_stacks_and_panels_change_nothing(shape, monkeypatch):
    weights = [k * torch.randn(shape, dtype=DOUBLE) for k in (1, 2, 3)]
    grads = noise(weights, 5)
    together, _ = feed(weights, grads, block_size=2)
    monkeypatch.setattr(stack, "CPU_ENTRIES", 20)
    monkeypatch.setattr(stack, "GPU_ENTRIES", 20)
    assert_close(feed(weights, grads, block_size=2)[0], together, 1e-9)


@pytest.mark.parametrize("shape", [(512, 512, 3, 3), (768, 768), (3072, 768), (50_257, 768)])
def test_the_state_of_a_large_layer_is_under_three_times_its_size(shape):
    from torchopt_ext.optim.adam.auto.state import new_state

    state = new_state(torch.empty(shape, device="meta"), block_size=64)
    assert sum(v.numel() for v in state.values() if torch.is_tensor(v)) < 2.3 * math.prod(shape)


def test_weights_can_travel_a_thousand_times_their_size():
    torch.manual_seed(0)
    model, x = nn.Linear(1, 1), torch.linspace(-1, 1, 32)[:, None]
    optimizer = AutoAdam(model.parameters())
    for step in range(600):
        optimizer.param_groups[0]["lr"] = min(1, 2 - step / 300)
        optimizer.step(lambda: F.mse_loss(model(x), 1000 * x - 200))
    assert flat(model.parameters()).tolist() == pytest.approx([1000, -200], rel=0.01)


def test_noise_does_not_blow_the_weights_up():
    weights = [torch.randn(200, 1)]
    (result,), _ = feed(weights, noise(weights, 1000))
    assert rms(result) < 4  # a random walk; with steps of a tenth of the present RMS it is 100


def trained_matrix(rows, columns):
    """Random, plus the low-rank part that training leaves."""
    return 0.1 * (torch.randn(rows, columns) + torch.randn(rows, 3) @ torch.randn(3, columns) / 3)


def test_pretrained_slows_trained_tensors_more_than_new_ones():
    new = [torch.randn(64, 100), torch.rand(10, 40) - 0.5, torch.zeros(64, 4)]
    weights = [trained_matrix(64, 100), torch.ones(140), *new]
    weights = [weight.double() for weight in weights]
    grads = noise(weights, 1)
    gentle, full = (feed(weights, grads, pretrained=flag)[0] for flag in (True, False))
    ratios = [rms(a - x) / rms(b - x) for a, b, x in zip(gentle, full, weights, strict=True)]
    assert ratios[0] < 0.05
    assert ratios[1:] == pytest.approx([0.05, 0.2, 0.2, 0.2])


def test_a_small_lr_warns():
    with pytest.warns(UserWarning, match="Pass lr=1"):
        AutoAdam([nn.Parameter(torch.ones(2))], lr=1e-3)


@pytest.mark.parametrize("cls", [AutoAdam, PolyakAdam])
@pytest.mark.parametrize(("peak", "expected"), [(1e-3, 1), (1.0, 0)])
def test_a_cycle_with_a_small_peak_warns_once(cls, peak, expected, recwarn):
    model, loss = regression()
    optimizer = cls(model.parameters())
    torch.optim.lr_scheduler.OneCycleLR(optimizer, peak, total_steps=10)
    descend(optimizer, loss, 3)
    assert sum("max_lr=1." in str(warning.message) for warning in recwarn) == expected


def test_zero_gradients_move_nothing_and_spoil_nothing():
    model, loss = regression()
    optimizer, before = AutoAdam(model.parameters()), flat(model.parameters())
    descend(optimizer, lambda: 0 * loss(), 21)
    assert_same(flat(model.parameters()), before)
    assert descend(optimizer, loss, 60) < 0.05


def test_a_gradient_of_rank_one_moves_the_weights_along_it():
    grad = torch.randn(12, 1) @ torch.randn(1, 20)
    (result,), _ = feed([torch.zeros(12, 20)], [[grad]] * 40)
    assert F.cosine_similarity(-result.flatten(), grad.flatten(), 0) > 0.9


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("after", [0, 3])
def test_a_gradient_that_is_not_finite_cancels_the_step(bad, after):
    model, loss = regression()
    optimizer = AutoAdam(model.parameters(), weight_decay=0.01)
    descend(optimizer, loss, after)
    before = flat(model.parameters())
    loss().backward()
    model[0].weight.grad[0, 0] = bad
    optimizer.step()
    with pytest.warns(UserWarning, match="cancelled 1 step"):
        assert optimizer.report.status is Status.NOT_FINITE
    assert_same(flat(model.parameters()), before)
    assert descend(optimizer, loss, 60) < 0.05


def test_an_embedding_with_50_000_rows_moves_only_those_in_use():
    table, rows = nn.Embedding(50_000, 4), torch.tensor([3, 49_999])
    before, optimizer = table.weight.detach().clone(), AutoAdam(table.parameters())
    assert descend(optimizer, lambda: table(rows).square().mean(), 15) < rms(before[rows]) ** 2 / 2
    assert (table.weight != before).any(1).nonzero().flatten().tolist() == rows.tolist()


@pytest.mark.parametrize("pretrained", [False, True])
def test_a_low_rank_adapter_learns_from_zero(pretrained):
    torch.manual_seed(0)
    down, up = nn.Linear(16, 2, bias=False), nn.Linear(2, 16, bias=False)
    nn.init.zeros_(up.weight)
    x = torch.randn(64, 16)
    y = x @ torch.randn(16, 2) @ torch.randn(2, 16) / 30
    optimizer = AutoAdam([down.weight, up.weight], pretrained=pretrained)
    assert descend(optimizer, lambda: F.mse_loss(up(down(x)), y), 100) < rms(y) ** 2 / 20


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_keeps_steps_that_are_below_its_rounding(dtype):
    weights = [trained_matrix(32, 32).to(dtype), torch.ones(8, dtype=dtype)]
    grads = [[torch.full_like(weight, 1e-6) for weight in weights]] * 40
    half, _ = feed(weights, grads, pretrained=True)
    exact, _ = feed(
        [w.float() for w in weights], [[g.float() for g in grads[0]]] * 40, pretrained=True
    )
    assert (half[1] < 1).all()
    assert_close([w.float() for w in half], exact, torch.finfo(dtype).eps)


def test_it_learns_from_clipped_gradients():
    model, loss = regression()
    optimizer = AutoAdam(model.parameters())
    for _ in range(60):
        optimizer.zero_grad()
        loss().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1e-4)
        optimizer.step()
    assert loss() < 0.05


def test_accumulation_matches_the_joined_batch():
    (model, loss), (twin, whole) = regression(DOUBLE), regression(DOUBLE)
    optimizer = AutoAdam(model.parameters())
    for _ in range(5):
        optimizer.zero_grad()
        for rows in slice(32), slice(32, None):
            loss(rows).backward()  # their sum, and not their mean
        optimizer.step()
    descend(AutoAdam(twin.parameters()), whole, 5)
    assert_close(flat(model.parameters()), flat(twin.parameters()), 1e-4)


@pytest.mark.cpu_only
def test_a_grad_scaler_backs_off_and_then_it_learns():
    model, loss = regression()
    optimizer, scaler = AutoAdam(model.parameters()), torch.amp.GradScaler("cpu", 2.0**24)
    for _ in range(70):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            value = loss()
        scaler.scale(value).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() < 2.0**24
    assert loss() < 0.05


def test_a_run_resumes_exactly_across_a_refresh_with_a_block_size_for_each_group():
    def build(weights):
        a, b = params = [nn.Parameter(weight.detach().clone()) for weight in weights]
        return params, AutoAdam([{"params": [a], "block_size": 2}, {"params": [b]}])

    def run(params, optimizer, steps):
        descend(optimizer, lambda: (params[0] @ params[1]).cosh().sum(), steps)
        return params

    params, optimizer = build(torch.randn(2, 6, 6) / 3)
    twins, resumed = build(run(params, optimizer, 18))
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert_same(run(twins, resumed, 4), run(params, optimizer, 4))
    with pytest.raises(ValueError, match="same block_size"):
        AutoAdam([{"params": [twin]} for twin in twins]).load_state_dict(optimizer.state_dict())
