"""Telling trained weights from new ones, and the steps that each kind gets."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.optim.auto_adam.helpers import descend, feed, noise, rms, trained_matrix
from tests.optim.contract.table import assert_same
from torchopt_ext import AutoAdam


def test_pretrained_slows_trained_tensors_more_than_new_ones():
    new = [torch.randn(64, 100), torch.rand(10, 40) - 0.5, torch.zeros(64, 4)]
    weights = [trained_matrix(64, 100), torch.ones(140), *new]
    weights = [weight.double() for weight in weights]
    grads = noise(weights, 1)
    gentle, full = (feed(weights, grads, pretrained=flag)[0] for flag in (True, False))
    ratios = [rms(a - x) / rms(b - x) for a, b, x in zip(gentle, full, weights, strict=True)]
    assert ratios[0] < 0.05
    assert ratios[1:] == pytest.approx([0.05, 0.2, 0.2, 0.2])


def test_a_trained_model_is_recognised_without_being_told():
    weights = [trained_matrix(64, 100), torch.ones(64), torch.randn(10, 64)]
    grads = noise(weights, 3)
    assert_same(feed(weights, grads)[0], feed(weights, grads, pretrained=True)[0])


def test_in_a_trained_model_uncorrelated_rows_of_uneven_length_count_as_trained():
    uneven = torch.randn(40, 40) * torch.logspace(-1, 0, 40)[:, None]
    weights = [trained_matrix(64, 100), uneven, torch.randn(40, 40)]
    states = feed(weights, noise(weights, 1))[1].state.values()
    assert [bool(state["trained"]) for state in states] == [True, True, False]


def test_a_trained_table_in_a_new_model_is_the_only_one_to_be_slowed():
    weights = [trained_matrix(64, 50), torch.ones(64), torch.randn(100, 64)]
    grads = noise(weights, 3)
    found, gentle, full = (feed(weights, grads, pretrained=x)[0] for x in (None, True, False))
    assert_same(found, [gentle[0], *full[1:]])


@pytest.mark.parametrize("shape", [(64, 64), (300, 40), (12, 700)])
@pytest.mark.parametrize(
    "initialise",
    [
        nn.init.orthogonal_,
        nn.init.eye_,
        nn.init.zeros_,
        nn.init.uniform_,
        nn.init.trunc_normal_,
        lambda x: nn.init.constant_(x, 0.1),
        lambda x: nn.init.sparse_(x, 0.8),
        lambda x: nn.init.eye_(x).add_(torch.randn_like(x), alpha=0.01),
        lambda x: x.normal_().mul_(torch.logspace(-2, 0, len(x))[:, None]),
    ],
)
def test_a_designed_initialisation_is_not_taken_for_training(initialise, shape):
    weights = [initialise(torch.empty(shape)), torch.ones(7)]
    grads = noise(weights, 1)
    options = {"block_size": 1}
    found, new = (feed(weights, grads, pretrained=x, **options)[0] for x in (None, False))
    assert_same(found, new)


def test_a_saved_choice_stays():
    weights = [trained_matrix(20, 30)]
    optimizer = feed(weights, [])[1]
    optimizer.load_state_dict(feed(weights, noise(weights, 1), pretrained=False)[1].state_dict())
    assert optimizer.param_groups[0]["pretrained"] is False


def test_a_trained_layer_before_a_batch_norm_keeps_a_step_in_proportion_to_its_weights():
    def second_step(after):
        torch.manual_seed(0)
        weight = nn.Parameter(10 * trained_matrix(32, 100))
        x, y = torch.randn(50, 100), torch.randn(50, 32)
        optimizer = AutoAdam([weight], block_size=1)
        descend(optimizer, lambda: F.mse_loss(after(x @ weight.T), y), 2)
        return 5 * optimizer.report.step_size, rms(weight)  # the warm-up has reached a fifth

    step, size = second_step(nn.BatchNorm1d(32))
    assert step == pytest.approx(0.01 * size, rel=0.02)
    assert second_step(nn.Identity())[0] == pytest.approx(0.07 / 100, rel=0.02)
