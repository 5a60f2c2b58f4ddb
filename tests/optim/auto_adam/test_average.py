"""The average of the weights, and swapping it in and out."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.optim.auto_adam.helpers import DOUBLE, descend, feed, noise, regression
from tests.optim.contract.table import assert_close, assert_same, flat
from torchopt_ext import AutoAdam

dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])


def test_step_t_has_the_weight_of_a_fifth_power():
    weights = [torch.randn(3, 4, dtype=DOUBLE)]
    grads = noise(weights, 6)
    iterates = [feed(weights, grads[:t])[0][0] for t in range(1, 7)]
    (found,), optimizer = feed(weights, grads, average=True)
    assert_same(found, iterates[-1])
    optimizer.eval()
    expected = sum((t**6 - (t - 1) ** 6) * x for t, x in enumerate(iterates, 1)) / 6**6
    assert_close(found, expected, 1e-12)


@dtypes
def test_evaluating_leaves_no_trace(dtype):
    def run(pauses):
        model, loss = regression(dtype)
        optimizer = AutoAdam(model.parameters(), average=True)
        for steps in (0, 3, 4):
            descend(optimizer, loss, steps)
            last = flat(model.parameters())
            for switch in (optimizer.eval, optimizer.eval) * pauses:
                switch()
                assert torch.equal(flat(model.parameters()), last) == (steps == 0)
            optimizer.train()
            optimizer.train()
        return flat(model.parameters()), optimizer.state_dict()["state"]

    (weights, states), (expected, expected_states) = run(1), run(0)
    assert_same(weights, expected)
    for key, state in states.items():
        assert state["average"].dtype == torch.float32
        assert_same(state | {"stash": 0}, expected_states[key] | {"stash": 0})


@dtypes
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_a_checkpoint_resumes_exactly_from_either_mode(dtype, mode):
    (model, loss), (twin, twin_loss) = regression(dtype), regression(dtype)
    optimizer, resumed = (AutoAdam(m.parameters(), average=True) for m in (model, twin))
    descend(optimizer, loss, 4)
    getattr(optimizer, mode)()
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for each, its_loss in (optimizer, loss), (resumed, twin_loss):
        with torch.inference_mode():  # as in a validation loop
            each.eval()
            each.train()
        descend(each, its_loss, 3)
        each.eval()
    assert_same(flat(twin.parameters()), flat(model.parameters()))


def test_a_state_saved_without_an_average_does_not_turn_it_off():
    weights = [torch.randn(5)]
    (last,), first = feed(weights, noise(weights, 3))
    (found,), resumed = feed([last], [], average=True)
    resumed.load_state_dict(first.state_dict())
    resumed.param_groups[0]["params"][0].grad = torch.ones(5)
    resumed.step()
    moved = found.clone()
    resumed.eval()
    assert_close(found, last.lerp(moved, 1 - (3 / 4) ** 6), 1e-6)


def test_a_step_in_eval_mode_raises_and_moves_nothing():
    model, loss = regression()
    optimizer = AutoAdam(model.parameters(), average=True)
    descend(optimizer, loss, 2)
    optimizer.eval()
    before = flat(model.parameters())
    with pytest.raises(RuntimeError, match=r"optimizer.train\(\)"):
        optimizer.step(loss)
    assert_same(flat(model.parameters()), before)


def test_without_the_option_the_modes_do_nothing():
    weights = [torch.randn(5)]
    (found,), optimizer = feed(weights, noise(weights, 3))
    before = found.clone()
    optimizer.eval()
    assert_same(found, before)
    optimizer.step()
    assert not torch.equal(found, before)


@pytest.mark.slow
def test_it_needs_no_schedule_on_noisy_targets():
    def error(average):
        torch.manual_seed(0)
        model, truth = nn.Linear(32, 32), torch.randn(32, 32) / 6

        def loss(count=16, spread=1):
            x = torch.randn(count, 32)
            return F.mse_loss(model(x), x @ truth + spread * torch.randn(count, 32))

        optimizer = AutoAdam(model.parameters(), average=average)
        descend(optimizer, loss, 600, cosine=not average)
        optimizer.eval()
        return loss(4000, 0)

    assert error(average=True) < 1.25 * error(average=False)
