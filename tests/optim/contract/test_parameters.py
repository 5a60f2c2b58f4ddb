"""Unusual parameters and groups match their plain twins."""

from contextlib import nullcontext

import pytest
import torch
from torch import nn

from tests.optim.contract.table import (
    TABLE,
    among,
    assert_close,
    assert_same,
    batch,
    error,
    every,
    flat,
    network,
    ordinary,
    reference,
    searching,
    train,
)
from torchopt_ext import Status


@pytest.fixture(autouse=True)
def _on_the_device(device):
    with nullcontext() if device.type == "cpu" else device:
        yield


def run(optimizer, loss, steps=4):
    for _ in range(steps):
        optimizer.step(ordinary(optimizer, loss))


def bowl(x):
    target = torch.arange(x.numel(), dtype=x.dtype).reshape(x.shape) / x.numel()
    return ((x - target).cosh() * (1 + target)).sum() + x.sum() ** 2 / 20


@every
def test_several_groups_and_an_empty_one(row):
    model = network()
    groups = [{"params": layer.parameters()} for layer in model]
    assert_same(train(model, row(groups)), reference(row))


@every
def test_frozen_and_unused_parameters_stay_untouched(row):
    model = network()
    frozen = nn.Parameter(torch.ones(2, dtype=torch.float64), requires_grad=False)
    unused = nn.Parameter(torch.ones(3, dtype=torch.float64))
    optimizer = row([frozen, unused, *model.parameters()], weight_decay=0.1)
    result = train(model, optimizer, loss=lambda *data: error(*data) * frozen.mean())
    assert_close(result, reference(row, weight_decay=0.1), 1e-6)
    assert flat([frozen, unused]).tolist() == [1] * 5


@every
def test_a_step_with_all_parameters_frozen_only_calls_the_closure(row):
    model, (x, y) = network().requires_grad_(False), batch()
    optimizer = row(model.parameters())
    assert optimizer.step(lambda: error(model, x, y)) == error(network(), x, y)
    assert (optimizer.report.status, optimizer.report.evaluations) == (Status.SKIPPED, 1)
    assert_same(train(model.requires_grad_(), optimizer), reference(row))


@every
def test_a_parameter_that_falls_out_of_use_stops(row):
    a, b = (torch.ones(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = row([a, b])
    run(optimizer, lambda: bowl(torch.cat([a, b])), steps=2)
    before = b.detach().clone()
    run(optimizer, lambda: bowl(a))
    assert_same(b.detach(), before)


@pytest.mark.slow
@every
@pytest.mark.parametrize(
    "arrange",
    [lambda x: x.mT.contiguous().mT, lambda x: x.contiguous(memory_format=torch.channels_last)],
    ids=["transposed", "channels_last"],
)
def test_strides_do_not_matter(row, arrange):
    start = torch.randn(2, 3, 2, 2, dtype=torch.float64)
    plain, strided = nn.Parameter(start.clone()), nn.Parameter(arrange(start.clone()))
    run(row([plain]), lambda: bowl(plain))
    run(row([strided]), lambda: bowl(strided))
    assert_close(strided, plain)
    assert not strided.is_contiguous()


@every
def test_complex_parameters_are_pairs_of_real_ones(row):
    pairs = nn.Parameter(torch.randn(3, 2, dtype=torch.float64))
    z = nn.Parameter(torch.view_as_complex(pairs.detach().clone()))
    run(row([pairs]), lambda: bowl(pairs) + pairs.square().sum())
    run(row([z]), lambda: bowl(torch.view_as_real(z)) + (z * z.conj()).real.sum())
    assert_close(torch.view_as_real(z), pairs)


@every
def test_mixed_dtypes(row):
    a, b = torch.ones(3, requires_grad=True), torch.ones(2, dtype=torch.float64, requires_grad=True)
    twin = torch.ones(5, dtype=torch.float64, requires_grad=True)
    run(row([a, b]), lambda: bowl(torch.cat([a, b])), steps=2)
    run(row([twin]), lambda: bowl(twin), steps=2)
    assert (a.dtype, b.dtype) == (torch.float32, torch.float64)
    assert_close(flat([a, b]), twin.detach(), 1e-3)


@every
def test_bfloat16_parameters_descend(row):
    x = torch.full((4,), 2.0, dtype=torch.bfloat16, requires_grad=True)
    before = bowl(x.float())
    run(row([x]), lambda: bowl(x.float()), steps=5)
    assert bowl(x.float()) < before


@every
def test_maximize_mirrors_minimize(row):
    model = network()
    optimizer = row(model.parameters(), maximize=True, weight_decay=0.1)
    result = train(model, optimizer, loss=lambda *data: -error(*data))
    assert_close(result, reference(row, weight_decay=0.1))


@every
def test_a_group_with_lr_zero_stays_put(row):
    model = network()
    before = [flat(layer.parameters()) for layer in model[::2]]
    train(
        model,
        row([{"params": model[0].parameters(), "lr": 0.0}, {"params": model[2].parameters()}]),
    )
    assert_same(flat(model[0].parameters()), before[0])
    assert (flat(model[2].parameters()) != before[1]).all()


@every
def test_a_group_moves_in_proportion_to_its_lr(row):
    a, b = (torch.ones(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    groups = [{"params": [a], "lr": 0.1}, {"params": [b], "lr": 0.01}]
    run(row(groups, **({"max_iter": 1} if row.order else {})), lambda: (a * a + b * b).sum(), 1)
    assert ((1 - a) / (1 - b)).item() == pytest.approx(10)


@searching
def test_groups_reach_the_ridge_solution_of_their_own_decay(row):
    x, y = batch()
    a, b = (x.new_zeros(n, requires_grad=True) for n in (2, 1))
    optimizer = row(
        [{"params": [a], "weight_decay": 2.0}, {"params": [b], "lr": 0.5}], max_iter=300
    )
    run(optimizer, lambda: (x @ torch.cat([a, b]) - y[:, 0]).square().sum() / 2, steps=1)
    expected = torch.linalg.solve(x.T @ x + x.new_tensor([2, 2, 0]).diag(), x.T @ y[:, 0])
    assert_close(flat([a, b]), expected, 1e-10)


@every
def test_add_param_group_in_mid_run(row):
    model = network()
    optimizer = row(model[2].parameters())
    before = flat(model[0].parameters())
    train(model, optimizer)
    assert_same(flat(model[0].parameters()), before)
    optimizer.add_param_group({"params": model[0].parameters()})
    start = error(model, *batch())
    train(model, optimizer, [0] * 10)
    assert (flat(model[0].parameters()) != before).all()
    assert error(model, *batch()) < start


@every
def test_a_scheduler_shortens_the_step(row):
    def move(factor):
        x = torch.full((3,), 2.0, dtype=torch.float64, requires_grad=True)
        optimizer = row([x], **({"max_iter": 1} if row.order else {}))
        torch.optim.lr_scheduler.ConstantLR(optimizer, factor)
        run(optimizer, lambda: bowl(x), steps=1)
        return (x - 2).norm().item()

    assert move(0.01) == pytest.approx(0.01 * move(1.0), rel=0.05)


@every
def test_a_warm_up_from_zero(row):
    model = network()
    optimizer, before = row(model.parameters()), flat(model.parameters())
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: float(step > 0))
    assert_same(train(model, optimizer, [0]), before)
    scheduler.step()
    assert not torch.equal(train(model, optimizer, [0]), before)


@every
def test_step_hooks_fire_once(row):
    model, fired = network(), []
    optimizer = row(model.parameters())
    optimizer.register_step_pre_hook(lambda *_: fired.append("pre"))
    optimizer.register_step_post_hook(lambda *_: fired.append("post"))
    train(model, optimizer, [0])
    assert fired == ["pre", "post"]


def embed(row, sparse):
    torch.manual_seed(0)
    table = nn.Embedding(5, 2, sparse=sparse).double()
    run(row(table.parameters()), lambda: bowl(table(torch.tensor([1, 3, 1]))))
    return table.weight


TAKING_SPARSE = [row for row in TABLE if row.order == 1 or row.name == "AutoAdam"]


@among(TAKING_SPARSE)
@pytest.mark.cpu_only
def test_sparse_gradients_match_dense_ones(row):
    assert_close(embed(row, sparse=True), embed(row, sparse=False))


@among([row for row in TABLE if row not in TAKING_SPARSE])
@pytest.mark.cpu_only
def test_sparse_gradients_are_refused_by_name(row):
    with pytest.raises((ValueError, RuntimeError), match="sparse=False"):
        embed(row, sparse=True)


@every
@pytest.mark.parametrize("bad", [{"lr": -1.0}, {"lr": "1e-3"}, {"weight_decay": float("nan")}])
def test_a_bad_option_is_named(row, bad):
    model = network()
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        row(model.parameters(), **bad)
    optimizer = row(model[0].parameters())
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        optimizer.add_param_group({"params": model[2].parameters(), **bad})
    assert len(optimizer.param_groups) == 1


@every
def test_a_tensor_lr_must_have_one_entry(row):
    with pytest.raises(ValueError, match="lr must be 1-element"):
        row(network().parameters(), lr=torch.ones(2))


@searching
@pytest.mark.parametrize("own", [{"maximize": True}, {"max_iter": 7}])
def test_groups_cannot_disagree_on_the_search(row, own):
    model = network()
    optimizer = row(model[0].parameters())
    with pytest.raises(ValueError, match="must be the same"):
        optimizer.add_param_group({"params": model[2].parameters(), **own})
    assert len(optimizer.param_groups) == 1
