"""Lightning Fabric, whose wrapper is a subclass of the optimizer's class."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn

from tests.clients.wrapped import backward_then, fit
from tests.optim.contract.table import (
    assert_same,
    batch,
    error,
    every,
    network,
    reference,
    searching,
    second_order,
)
from torchopt_ext import LBFGS, PolyakAdam

Fabric = pytest.importorskip("lightning.fabric").Fabric


def set_up(row, precision="32-true", model=None):
    """In `32-true` Fabric casts nothing, so a float64 model stays one."""
    fabric = Fabric(accelerator="cpu", devices=1, precision=precision)
    model = model or network(dtype=torch.float64 if precision == "32-true" else torch.float32)
    return *fabric.setup(model, row(model.parameters())), fabric.backward


@every
def test_it_matches_a_plain_loop_and_reports(row):
    model, optimizer, backward = set_up(row)
    assert_same(fit(model, optimizer, backward), reference(row))
    assert optimizer.report is optimizer.optimizer.report is not None


@searching
def test_attach_reaches_the_optimizer(row):
    (model, optimizer, backward), holder = set_up(row), nn.Module()
    holder.register_buffer("count", torch.zeros(()))
    optimizer.attach(modules=holder)
    fit(model, optimizer, lambda loss: (holder.count.add_(1), backward(loss)))
    assert holder.count == 3


@searching
@pytest.mark.filterwarnings("ignore:.*Finite differences")
def test_a_line_search_takes_over_the_scaler(row):
    from lightning.fabric.plugins import MixedPrecision

    scaler, data = torch.GradScaler("cpu", 2.0**20), batch(dtype=torch.float32)
    steps, plugin = [], MixedPrecision("16-mixed", "cpu", scaler)
    counter = SimpleNamespace(on_after_optimizer_step=lambda **_: steps.append(1))
    fabric = Fabric(accelerator="cpu", devices=1, plugins=plugin, callbacks=counter)
    model = network(dtype=torch.float32)
    before = error(model, *data)
    fit(*fabric.setup(model, row(model.parameters())), fabric.backward, [0] * 12, torch.float32)
    assert error(model, *data) < 0.8 * before and scaler.get_scale() < 2.0**20
    assert len(steps) == 12


def test_observe_reaches_the_optimizer():
    model, optimizer, backward = set_up(PolyakAdam)

    def step(loss):
        optimizer.observe(loss)
        optimizer.step()

    assert_same(backward_then(step, model, optimizer, backward), reference(PolyakAdam))


@second_order
def test_newton_methods_learn_behind_the_guard_of_bf16(row):
    model, optimizer, backward = set_up(row, "bf16-mixed")
    before = error(model, *batch(dtype=torch.float32))
    with pytest.warns(UserWarning, match=r"fabric.backward.*Finite differences"):
        fit(model, optimizer, backward, [0] * 5, torch.float32)
    assert error(model, *batch(dtype=torch.float32)) < 0.7 * before


@pytest.mark.filterwarnings("ignore:.*See optimizer.report")
def test_lbfgs_does_not_search_in_the_noise_of_bf16():
    draw = torch.Generator().manual_seed(0)
    x = torch.randn(2048, 4, generator=draw)
    y = x[:, :1] * x[:, 1:2] + x[:, 2:3].sin() + 0.1 * torch.randn(2048, 1, generator=draw)
    layers = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1))
    model, optimizer, backward = set_up(LBFGS, "bf16-mixed", layers)
    calls = 0
    for part in list(zip(x.split(512), y.split(512), strict=True)) * 2:

        def closure(part=part):
            optimizer.zero_grad()
            backward(loss := error(model, *part))
            return loss

        optimizer.step(closure)
        calls += optimizer.report.evaluations
    assert calls <= 2 * 160  # torch's makes 20 a step
    assert error(model, x, y) < 0.1
