"""What AutoAdam does only off the CPU: it cancels steps without looking, and meets TF32."""

import pytest
import torch
from torch import nn

from tests.optim.auto_adam.helpers import feed, noise, trained_matrix
from tests.optim.contract.table import assert_close, assert_same
from torchopt_ext import AutoAdam


@pytest.mark.filterwarnings("ignore:AutoAdam has cancelled")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_cancelled_steps_advance_neither_the_warm_up_nor_the_average(device, dtype):
    weights = [torch.randn(8, 8).to(device, dtype)]
    grads, bad = noise(weights, 5), [[weights[0] * torch.nan]]

    def outcome(grads):
        (weight,), optimizer = feed(weights, grads, block_size=1, average=True)
        last = weight.clone()
        optimizer.eval()
        return last, weight

    assert_close(outcome(3 * bad + grads[:2] + bad + grads[2:] + bad), outcome(grads), 1e-6)
    assert_same(outcome(grads[:2] + bad), outcome(grads[:2]))


def test_tf32_does_not_turn_a_low_rank_gradient_into_noise(standin, device):
    grad = torch.outer(torch.randn(64), torch.randn(64)).to(device)
    with standin.quirks(tf32_matmul=True):
        (weight,), optimizer = feed([torch.randn_like(grad)], [[grad]] * 40)
        before = weight.clone()
        optimizer.step()
    assert torch.cosine_similarity((before - weight).flatten(), grad.flatten(), 0) > 0.7


def test_no_step_syncs_not_even_the_first(standin, device):
    weights = [trained_matrix(16, 24).to(device), torch.ones(16).to(device)]
    grads = noise(weights, 3)
    with standin.watch() as seen:
        feed(weights, grads, average=True, weight_decay=0.1)
    assert not seen.syncs
    assert not [op for op in seen.launches if "linalg_qr" in str(op)]


def test_a_grad_scaler_costs_no_sync(standin, device):
    x, scaler = nn.Parameter(torch.ones(4, 4).to(device)), torch.amp.GradScaler(device.type)
    optimizer, factors = AutoAdam([x]), torch.tensor([torch.inf, 1]).to(device)
    for factor, moves in zip(factors, (False, True), strict=True):
        optimizer.zero_grad()
        scaler.scale(factor * x.sum()).backward()
        with standin.watch() as seen:
            scaler.step(optimizer)
        scaler.update()
        assert not seen.syncs
        assert bool((x < 1).all()) == moves
    assert optimizer.report.details["cancelled_steps"] == 0


@pytest.mark.filterwarnings("ignore:AutoAdam has cancelled")
def test_a_deep_chain_is_found_after_cancelled_steps_with_no_sync(standin, device):
    weights = [torch.randn(4, 4).to(device)] * 12
    grads, bad = noise(weights[:1], 6), [[weights[0] * torch.nan] * 12]
    with standin.watch() as seen:
        _, optimizer = feed(weights, 3 * bad + [12 * each for each in grads])
    assert not seen.syncs
    assert optimizer.state_dict()["state"][0]["damping"].item() == pytest.approx(0.5**1.5)
