"""accelerate, whose wrapper passes on a closure and nothing else."""

import pytest
import torch

from tests.clients.wrapped import backward_then, fit
from tests.optim.contract.table import (
    assert_close,
    assert_same,
    batch,
    error,
    every,
    network,
    reference,
    searching,
)
from torchopt_ext import PolyakAdam

accelerate = pytest.importorskip("accelerate")


def prepared(row, dtype=torch.float64, scaler=None, **options):
    accelerator, model = accelerate.Accelerator(cpu=True, **options), network(dtype=dtype)
    accelerator.scaler = scaler
    return *accelerator.prepare(model, row(model.parameters())), accelerator.backward


@every
def test_it_matches_a_plain_loop(row):
    assert_same(fit(*prepared(row)), reference(row))


@every
def test_it_learns_in_bf16(row):
    model, optimizer, backward = prepared(row, torch.float32, mixed_precision="bf16")
    before = error(model, *batch(dtype=torch.float32))
    fit(model, optimizer, backward, [0] * 10, torch.float32)
    assert error(model, *batch(dtype=torch.float32)) < 0.97 * before


@every
def test_it_resumes_from_its_own_checkpoint(row):
    def start():
        accelerator, model = accelerate.Accelerator(cpu=True), network()
        return accelerator, *accelerator.prepare(model, row(model.parameters()))

    accelerator, *pair = start()
    fit(*pair, accelerator.backward, [0, 1])
    accelerator.save_state("saved")
    accelerator, *pair = start()
    accelerator.load_state("saved")
    assert_same(fit(*pair, accelerator.backward, [2]), reference(row))


@searching
def test_a_missing_closure_is_not_blamed_on_a_scaler(row):
    model, optimizer, backward = prepared(row)
    with pytest.raises(TypeError, match=r"step\(closure\)") as raised:
        backward_then(lambda loss: optimizer.step(), model, optimizer, backward)
    assert "GradScaler" not in str(raised.value)


@searching
def test_a_line_search_takes_over_the_scaler(row):
    scaler = torch.GradScaler("cpu", 8.0, growth_interval=1)
    assert_close(fit(*prepared(row, scaler=scaler)), reference(row))
    assert scaler.get_scale() == 64


def test_the_remedy_for_a_missing_loss_works():
    model, optimizer, backward = prepared(PolyakAdam)
    with pytest.raises(ValueError, match=r"accelerate.*step\(lambda: loss.detach\(\)\)"):
        backward_then(lambda loss: optimizer.step(), model, optimizer, backward)
    found = backward_then(lambda loss: optimizer.step(loss.detach), model, optimizer, backward)
    assert_same(found, reference(PolyakAdam))


def test_the_loss_can_be_observed_under_a_scaler():
    """accelerate makes a scaler only on a GPU, so it is handed one."""
    model, optimizer, backward = prepared(PolyakAdam, torch.float32, torch.GradScaler("cpu"))

    def step(loss):
        optimizer.optimizer.observe(loss, gradient=False)
        optimizer.step()

    found = backward_then(step, model, optimizer, backward, torch.float32)
    assert optimizer.scaler is not None
    assert_close(found.double(), reference(PolyakAdam), 1e-4)
