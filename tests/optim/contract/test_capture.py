"""Under CUDA graph capture a step is fit to be replayed, or raises and changes nothing."""

from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from torch.optim.lr_scheduler import CosineAnnealingLR, OneCycleLR

import torchopt_ext as ext
from tests.optim.contract.table import assert_same, every, flat, network, reference, train

CAPTURABLE = (ext.SingleBetaAdam, ext.PolyakAdam)


@contextmanager
def capturing():
    """What torch says of itself during a capture."""
    yes = mock.Mock(return_value=True)
    with mock.patch.multiple(torch.cuda, is_initialized=yes, is_current_stream_capturing=yes):
        yield


@every
def test_a_later_step_is_captured_or_refused(row):
    model = network()
    optimizer = row(model.parameters())
    before = train(model, optimizer, range(2))
    if row.cls not in CAPTURABLE:
        with capturing(), pytest.raises(RuntimeError, match=r"CUDA graph.*outside the graph"):
            train(model, optimizer, [2])
        assert_same(flat(model.parameters()), before)
        return
    with capturing():
        train(model, optimizer, [2])
    assert_same(flat(model.parameters()), reference(row))


@pytest.mark.parametrize("cls", CAPTURABLE)
@pytest.mark.parametrize(
    ("steps", "schedule", "loss", "remedy"),
    [
        (0, None, torch.ones(()), "one step before"),
        (1, None, 1.0, "as a tensor"),
        (1, lambda optimizer: CosineAnnealingLR(optimizer, 9), torch.ones(()), "lr as a tensor"),
        (1, lambda optimizer: OneCycleLR(optimizer, 1, 9), torch.ones(()), "cycle_momentum"),
    ],
)
def test_what_a_replay_would_freeze_is_refused(cls, steps, schedule, loss, remedy):
    model = network()
    optimizer = cls(model.parameters())
    if schedule:
        schedule(optimizer)
    train(model, optimizer, range(steps))
    with capturing(), pytest.raises(RuntimeError, match=remedy):
        optimizer.step(loss=loss)
