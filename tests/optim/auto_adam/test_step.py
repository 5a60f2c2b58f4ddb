"""AutoAdam against its formula and `eigh`, its invariants, and what it must survive."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.optim.auto_adam.helpers import (
    DOUBLE,
    descend,
    feed,
    noise,
    regression,
    rms,
    trained_matrix,
)
from tests.optim.contract.table import assert_close, assert_same, flat
from torchopt_ext import AutoAdam, PolyakAdam, Status
from torchopt_ext.optim.adam.auto import eigenbasis, stack

shapes = st.lists(st.integers(1, 9), min_size=0, max_size=4).map(tuple)
quick = settings(max_examples=12)


@pytest.mark.parametrize(
    ("shape", "share"), [((5, 8), 0.1), ((2, 32), 0.1 / 2), ((50, 200), 0.1 / 2**0.5)]
)
def test_without_rotation_or_boost_it_is_the_formula(shape, share):
    """The gradients alternate in sign, which earns no boost, and keep their peak."""
    x = torch.randn(shape, dtype=DOUBLE)
    grads = [
        [(-1) ** t * (1 + torch.rand_like(x)).clamp_max(1.5)] for t in range(20)
    ]  # no slope falls
    options = {"lr": 0.5, "weight_decay": 0.2, "beta": 0.7, "eps": 1e-3}
    (result,), _ = feed([x], grads, block_size=1, pretrained=False, **options)
    m = v = mass = 0
    first = rms(x)
    for t, (g,) in enumerate(grads, 1):
        b = min(0.7, 1 - t**-0.5)
        m, v, mass = b * m + g, b * v + g**2, b * mass + 1
        rate = 0.5 * min(t / 10, 1) * share * min(first, rms(x))
        x = x - rate * (m / mass / ((v / mass).sqrt() + 1e-3 * 1.5) + 0.2 * x)
    assert_close(result, x, 1e-7)


def test_a_constant_gradient_gives_exactly_the_rate_that_is_reported():
    x = torch.randn(6, 9, dtype=DOUBLE)
    grads = [[torch.randn_like(x).sign()]] * 30
    (before,), _ = feed([x], grads[1:], block_size=1, lr=0.3, eps=1e-12)
    (after,), optimizer = feed([x], grads, block_size=1, lr=0.3, eps=1e-12)
    assert rms(after - before) == pytest.approx(optimizer.report.step_size.item(), rel=1e-2)


@pytest.mark.parametrize("rank", [0, 1, 5, 64])
def test_cholesky_qr_matches_householder_in_float32(rank):
    factor = torch.randn(8, 64, rank) * torch.logspace(0, -2, rank)
    covariance, basis = factor @ factor.mT, torch.linalg.qr(torch.randn(8, 64, 64)).Q
    trace = covariance.diagonal(dim1=1, dim2=2).sum(1)[:, None, None].clamp_min(1e-30)
    image = (covariance / trace + eigenbasis.RIDGE * torch.eye(64)) @ basis
    found, failed = eigenbasis.cholesky_qr(image)
    assert not failed.any()
    assert_close(found.mT @ found, torch.eye(64).expand(8, 64, 64), 1e-5)
    cosines = (found.double() * torch.linalg.qr(image.double()).Q).sum(1).abs()
    assert cosines.min() > 0.999


def test_a_block_whose_factorisation_fails_keeps_its_basis():
    covariance, basis = torch.rand(2, 4, 4), torch.eye(4).repeat(2, 1, 1)
    covariance[0, 1, 1] = math.nan
    eigenbasis.power_step(covariance, basis)
    assert torch.equal(basis[0], torch.eye(4)) and not torch.equal(basis[1], torch.eye(4))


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


@pytest.mark.slow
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


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_scale_of_the_loss_does_not_matter_in_float32(scale):
    def run(scale):
        model, loss = regression()
        descend(AutoAdam(model.parameters()), lambda: scale * loss(), 30)
        return flat(model.parameters())

    assert_close(run(scale), run(1), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("at", [0, 1, 5, 24])
def test_one_huge_gradient_neither_cancels_nor_freezes(at):
    model, loss = regression()
    optimizer = AutoAdam(model.parameters())
    descend(optimizer, loss, at)
    descend(optimizer, lambda: 1e30 * loss(), 1)
    assert optimizer.report.status is Status.RUNNING
    assert descend(optimizer, loss, 80, cosine=True) < 0.005


def test_cancelled_steps_are_counted_and_warn_once_when_the_state_is_saved(recwarn):
    x = torch.ones(3)
    _, optimizer = feed([x], [[x], [x * math.nan], [x], [x * math.inf], [x]])
    assert not recwarn
    optimizer.state_dict()
    assert optimizer.report.details["cancelled_steps"] == 2
    assert ["cancelled 2 steps" in str(each.message) for each in recwarn] == [True]


@pytest.mark.parametrize("unscaled_first", [False, True])
def test_a_grad_scaler_changes_nothing(unscaled_first):
    def run(scaler):
        model, loss = regression()
        optimizer = AutoAdam(model.parameters())
        for _ in range(12):
            optimizer.zero_grad()
            scaler.scale(loss()).backward()
            if unscaled_first:
                scaler.unscale_(optimizer)
            scaler.step(optimizer)
            scaler.update()
        assert not optimizer._step_supports_amp_scaling  # or Lightning would refuse to clip
        return flat(model.parameters()), optimizer.report.grad_norm

    growing = torch.amp.GradScaler("cpu", growth_interval=2)
    assert_close(run(growing), run(torch.amp.GradScaler("cpu", enabled=False)), 1e-5)


@pytest.mark.slow
def test_compiling_the_step_makes_few_graphs_and_changes_nothing():
    graphs, weights = [], [torch.randn(4, 6), torch.randn(5)]
    grads = noise(weights, 24)
    params, optimizer = feed(weights, [])
    step = torch.compile(optimizer.step, backend=lambda graph, _: graphs.append(graph) or graph)
    for each in grads:
        for param, grad in zip(optimizer.param_groups[0]["params"], each, strict=True):
            param.grad = grad
        step()
    assert len(graphs) <= 2
    assert_same(params, feed(weights, grads)[0])


def test_a_loaded_state_is_not_copied_until_it_changes():
    weights = [torch.randn(400, 400)]
    grads = noise(weights, 2)
    params, first = feed(weights, grads[:1])
    saved, (_, resumed) = copy.deepcopy(first.state_dict()), feed(params, [])
    resumed.load_state_dict(saved)
    (param, state), kept = *resumed.state.items(), saved["state"][0]["exp_avg"]
    assert state["exp_avg"].data_ptr() == kept.data_ptr()
    before, param.grad = kept.clone(), grads[1][0]
    resumed.step()
    assert_same(kept, before)
    assert_same([param.detach()], feed(weights, grads)[0])


@pytest.mark.parametrize("shape", [(4, 4), (400, 400)])
def test_state_that_is_moved_through_data_is_still_saved(shape):
    weights = [torch.randn(shape), torch.randn(shape)]
    grads = noise(weights, 4)
    _, optimizer = feed(weights, grads[:2])
    for state in optimizer.state.values():
        for value in filter(torch.is_tensor, state.values()):
            value.data = value.data.clone()
    for each in grads[2:]:
        for param, grad in zip(optimizer.state, each, strict=True):
            param.grad = grad
        optimizer.step()
    assert_same(optimizer.state_dict()["state"], feed(weights, grads)[1].state_dict()["state"])


def test_a_small_lr_warns():
    with pytest.warns(UserWarning, match="Pass lr=1"):
        AutoAdam([nn.Parameter(torch.ones(2))], lr=1e-3)


@pytest.mark.parametrize("cls", [AutoAdam, PolyakAdam])
@pytest.mark.parametrize(("peak", "expected"), [(1e-3, 1), (1.0, 0)])
def test_a_cycle_with_a_small_peak_warns_once(cls, peak, expected, recwarn):
    model, loss = regression()
    optimizer = cls(model.parameters())
    torch.optim.lr_scheduler.OneCycleLR(optimizer, peak, total_steps=10)
    for _ in range(3):
        optimizer.step(loss)
    assert sum("max_lr=1." in str(warning.message) for warning in recwarn) == expected


def test_zero_gradients_move_nothing_and_spoil_nothing():
    model, loss = regression()
    optimizer, before = AutoAdam(model.parameters()), flat(model.parameters())
    descend(optimizer, lambda: 0 * loss(), 21)
    assert_same(flat(model.parameters()), before)
    assert descend(optimizer, loss, 60) < 0.05


def test_a_dead_network_warns_once(recwarn):
    x = torch.ones(3)
    _, optimizer = feed([x], [[0 * x]] * 60 + [[x]] + [[0 * x]] * 99)
    assert not recwarn
    optimizer.step()
    optimizer.step()
    assert ["lr=0.1" in str(each.message) for each in recwarn] == [True]


def test_a_gradient_of_rank_one_moves_the_weights_along_it():
    grad = torch.randn(12, 1) @ torch.randn(1, 20)
    (result,), _ = feed([torch.zeros(12, 20)], [[grad]] * 40)
    assert F.cosine_similarity(-result.flatten(), grad.flatten(), 0) > 0.9


@pytest.mark.slow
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
