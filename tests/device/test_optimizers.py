"""The optimizers on a second device, in float32 so that Apple's GPUs can run these too."""

import copy

import pytest
import torch
from torch import nn

import torchopt_ext as ext
from tests.optim.contract.table import (
    assert_close,
    assert_same,
    batch,
    error,
    every,
    network,
    ordinary,
    over,
    single_call,
    train,
)

FLOAT = torch.float32


def move_state(optimizer, device):
    """As Lightning does around each `fit`."""
    for state in optimizer.state.values():
        state.update({k: v.to(device) for k, v in state.items() if torch.is_tensor(v)})


@every
def test_a_step_matches_the_cpu(row, device):
    model, twin = network(dtype=FLOAT).cpu(), network(dtype=FLOAT).cpu().double()
    optimizer = row(model.parameters())
    model.to(device)  # after the optimizer is built, as LightningCLI does it
    x, y = batch(dtype=FLOAT)
    optimizer.step(ordinary(optimizer, lambda: error(model, x, y)))
    reference = row(twin.parameters())
    reference.step(ordinary(reference, lambda: error(twin, x.cpu().double(), y.cpu().double())))
    assert_close([p.cpu().double() for p in model.parameters()], list(twin.parameters()), 1e-2)
    values = [value for entry in optimizer.state.values() for value in entry.values()]
    assert all(v.dtype != torch.float64 for v in values if torch.is_tensor(v))


@every
def test_no_float64_is_needed(row, standin):
    model = network(dtype=FLOAT)
    x, y = batch(dtype=FLOAT)
    before = error(model, x, y).item()
    with standin.quirks(no_float64=True):
        optimizer = row(model.parameters())
        for _ in range(5):
            optimizer.step(ordinary(optimizer, lambda: error(model, x, y)))
    assert error(model, x, y) < before


@every
def test_syncs_are_one_a_trial_and_one_a_product(row, standin):
    model = network()
    optimizer = row(model.parameters(), **({"max_iter": 20} if row.order == 1 else {}))
    train(model, optimizer, range(3))
    for index in range(3, 6):
        x, y = batch(index)
        with standin.watch() as seen:
            optimizer.step(ordinary(optimizer, lambda x=x, y=y: error(model, x, y)))
        report = optimizer.report
        allowed = report.evaluations + report.details.get("cg_iterations", 0)
        assert len(seen.syncs) <= allowed + {0: -1, 1: 0, 2: 5}[row.order], seen.syncs


@over(1)
def test_dropout_on_a_second_device_is_replayed(row, device):
    first, second = nn.Linear(4, 8), nn.Sequential(nn.Dropout(), nn.Linear(8, 1)).to(device)
    x, masks = torch.randn(64, 4), []
    second[0].register_forward_hook(lambda *call: masks.append(call[2].cpu() == 0))
    optimizer = row([*first.parameters(), *second.parameters()])
    optimizer.step(lambda: (second(first(x).to(device)).cpu() - x[:, :1].sin()).square().mean())
    assert len(masks) > 1
    assert all(torch.equal(mask, masks[0]) for mask in masks)


@over(1)
def test_a_device_that_holds_no_parameter_is_replayed_too(row, device):
    model, x, draws = nn.Linear(4, 1), torch.randn(8, 4), []

    def loss():
        draws.append(torch.rand((), device=device).item())
        return (model(x) - draws[-1]).square().mean()

    optimizer = row(model.parameters())
    for steps in (1, 2):
        optimizer.step(loss)
        assert len(draws) > len(set(draws)) == steps


@every
def test_state_that_was_moved_away_and_back_is_still_saved(row, device):
    model = network(dtype=FLOAT)
    x, y = batch(dtype=FLOAT)

    def step(model, optimizer):
        optimizer.step(ordinary(optimizer, lambda: error(model, x, y)))
        return list(model.parameters())

    optimizer = row(model.parameters())
    for _ in range(3):
        move_state(optimizer, "cpu")
        move_state(optimizer, device)
        step(model, optimizer)
    twin = copy.deepcopy(model)
    resumed = row(twin.parameters())
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert_same(step(twin, resumed), step(model, optimizer))


@single_call
@pytest.mark.parametrize("dtype", [FLOAT, torch.bfloat16])
def test_launches_do_not_grow_with_the_number_of_parameters(row, dtype, standin, device):
    def launches(count):
        params = [nn.Parameter(torch.randn(8).to(device, dtype)) for _ in range(count)]
        optimizer, loss = row(params), torch.ones((), device=device)
        for param in params:
            param.grad = torch.ones_like(param)
        optimizer.step(lambda: loss)
        with standin.watch() as seen:
            optimizer.step(lambda: loss)
        return len(seen.launches)

    assert launches(300) <= launches(3) + 20


@pytest.mark.parametrize("dtype", [FLOAT, torch.bfloat16])
def test_parameters_and_buffers_are_copied_together(dtype, standin, device):
    def launches(count):
        """Of a step whose closure costs the same for any count, since it runs just one layer."""
        layers = nn.ModuleList(nn.BatchNorm1d(4) for _ in range(count)).to(device, dtype)
        options = {"max_iter": 1, "history_size": 2, "lower": -10.0, "line_search": "none"}
        optimizer, x = (
            ext.LBFGS(layers.parameters(), **options),
            torch.randn(8, 4).to(device, dtype),
        )
        optimizer.attach(modules=layers)
        for _ in range(2):
            with standin.watch() as seen:
                optimizer.step(lambda: (layers[0](x) - x).square().mean())
        return len(seen.launches)

    assert launches(40) == launches(2)


@pytest.mark.parametrize("lower", [-10.0, [-10.0] * 8], ids=["number", "list"])
def test_bounds_cost_no_sync_for_each_parameter(lower, standin, device):
    params = [nn.Parameter(torch.randn(8).to(device)) for _ in range(50)]
    optimizer = ext.LBFGS(params, max_iter=1, history_size=2, lower=lower)
    for _ in range(2):
        with standin.watch() as seen:
            optimizer.step(lambda: torch.stack(params).cosh().sum())
    assert len(seen.syncs) <= optimizer.report.evaluations + 1


def test_a_full_batch_is_recognised_when_sums_are_taken_in_any_order(standin, device):
    curvatures = torch.logspace(0, 2, 400).to(device)
    bins = torch.zeros(400, dtype=torch.long, device=device)

    def final_loss(**quirks):
        x = torch.ones(400, device=device, requires_grad=True)
        optimizer = ext.LineSearchGD([x])
        with standin.quirks(**quirks):
            for _ in range(100):
                optimizer.step(lambda: x.new_zeros(1).index_add(0, bins, curvatures * x**2).sum())
        return optimizer.report.loss

    assert max(final_loss(), final_loss(atomics=True)) < 1e-6


@pytest.mark.parametrize("cls", [ext.SingleBetaAdam, ext.PolyakAdam])
def test_the_step_count_may_have_been_left_on_the_cpu(cls):
    """As `ZeroRedundancyOptimizer.load_state_dict` leaves every 0-d tensor."""

    def run(moved):
        model = network(dtype=FLOAT)
        optimizer = cls(model.parameters())
        train(model, optimizer, range(2), dtype=FLOAT)
        for state in optimizer.state.values() if moved else ():
            state.update({name: value.cpu() for name, value in state.items() if not value.ndim})
        return train(model, optimizer, range(2, 4), dtype=FLOAT)

    assert_same(run(moved=True), run(moved=False))
