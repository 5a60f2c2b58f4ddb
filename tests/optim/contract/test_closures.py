"""Whatever the closure does, the result is right or the first step raises an error."""

import random
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.optim.contract.table import (
    assert_close,
    assert_same,
    batch,
    error,
    every,
    flat,
    network,
    ordinary,
    over,
    reference,
    searching,
    train,
)
from torchopt_ext import Status


@pytest.mark.slow
@every
def test_learns_xor(row):
    x = torch.tensor([[0.0, 0], [0, 1], [1, 0], [1, 1]])
    y = torch.tensor([[0.0], [1], [1], [0]])
    model = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
    optimizer = row(model.parameters())
    for _ in range(500):
        optimizer.step(ordinary(optimizer, lambda: error(model, x, y)))
        if error(model, x, y) < 1e-3:
            break
    assert (model(x) - y).abs().max() < 0.1


@every
def test_step_returns_the_loss_at_its_start_and_reports_the_real_calls(row):
    model, (x, y), calls = network(), batch(), []
    optimizer = row(model.parameters())
    assert optimizer.report is None
    before = error(model, x, y).item()
    returned = optimizer.step(ordinary(optimizer, lambda: calls.append(1) or error(model, x, y)))
    assert returned.item() == before
    assert optimizer.report.evaluations == len(calls)
    assert optimizer.report.status is Status.RUNNING
    assert optimizer.report.loss == (error(model, x, y).item() if row.order else before)


def loss_only(optimizer, loss):
    return loss


def zeroing_in_place_after_the_forward(optimizer, loss):
    def closure():
        value = loss()
        optimizer.zero_grad(set_to_none=False)
        value.backward()
        return value.item()

    return closure


def zeroing_outside(optimizer, loss):
    optimizer.zero_grad()

    def closure():
        value = loss()
        value.backward()
        return value.detach()

    return closure


@pytest.mark.slow
@every
@pytest.mark.parametrize("form", [loss_only, zeroing_in_place_after_the_forward, zeroing_outside])
def test_other_forms_of_closure_give_the_same_run(row, form):
    model = network()
    assert_same(train(model, row(model.parameters()), closure=form), reference(row))


def backward_as_a_function_is_visible():
    seen = []

    class Spy(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen.append(func)
            return func(*args, **kwargs or {})

    with Spy():
        torch.autograd.backward(torch.ones((), requires_grad=True))
    return torch.autograd.backward in seen


@every
def test_backward_as_a_function_gives_the_same_run(row):
    def form(optimizer, loss):
        def closure():
            value = loss()
            optimizer.zero_grad(set_to_none=False)
            torch.autograd.backward([value])
            return value.item()

        return closure

    model = network()
    optimizer = row(model.parameters())
    if row.order < 2 or backward_as_a_function_is_visible():
        assert_same(train(model, optimizer, closure=form), reference(row))
    else:  # on torch 2.7 it bypasses __torch_function__, so it cannot be made to keep its graph
        with pytest.raises(RuntimeError, match=r"torch\.autograd\.backward\. Call loss\.backward"):
            train(model, optimizer, closure=form)


def by_hand(optimizer, loss):
    def closure():
        value, params = loss(), optimizer.param_groups[0]["params"]
        for param, grad in zip(params, torch.autograd.grad(value, params), strict=True):
            param.grad = grad
        return value

    return closure


@over(0, 1)
def test_gradients_set_by_hand(row):
    model = network()
    assert_same(train(model, row(model.parameters()), closure=by_hand), reference(row))


@every
def test_micro_batches_match_the_whole_batch(row):
    model = network()
    optimizer = row(model.parameters())
    for index in range(3):

        def closure(index=index):
            optimizer.zero_grad()
            total = 0
            for x, y in zip(*(part.chunk(4) for part in batch(index)), strict=True):
                loss = error(model, x, y) / 4
                loss.backward()
                total += loss.detach()
            return total

        optimizer.step(closure)
    assert_close(flat(model.parameters()), reference(row))


@every
def test_a_closure_that_returns_none_moves_nothing(row):
    model = network()
    optimizer = row(model.parameters())
    for index in range(3):
        assert optimizer.step(optimizer.zero_grad) is None
        assert optimizer.report.status is Status.SKIPPED
        train(model, optimizer, [index])
    assert_same(flat(model.parameters()), reference(row))


class Restless(nn.Module):
    """Uses every kind of hidden state, and is entered by a method other than `forward`."""

    def __init__(self):
        super().__init__()
        self.body = network(nn.BatchNorm1d(5), nn.Dropout(0.3))
        self.frozen = nn.BatchNorm1d(3, affine=False).to(self.body[0].weight)
        self.register_buffer("count", torch.zeros(()))
        self.generator = torch.Generator().manual_seed(2)
        self.draws = []
        random.seed(3)
        np.random.seed(4)

    def loss(self, x, y):
        self.count = self.count + 1
        own = torch.rand((), generator=self.generator).item()
        self.draws.append((torch.rand(()).item(), own, random.random(), np.random.rand()))
        self.draws[-1] += (self.count.item(), torch.rand((), device=x.device).item())
        return error(self.body, self.frozen(x), y)


@every
def test_trials_see_one_function_and_state_advances_once(row):
    model, plain = Restless(), []
    optimizer = row(model.parameters())
    for index in range(3):
        plain.append(flat(model.parameters()))
        train(model, optimizer, [index], loss=Restless.loss)
    after = torch.get_rng_state(), random.random(), np.random.rand()

    twin = Restless()
    for index, weights in enumerate(plain):
        nn.utils.vector_to_parameters(weights, twin.parameters())
        twin.loss(*batch(index))
    assert list(dict.fromkeys(model.draws)) == twin.draws
    assert_same(list(model.buffers()), list(twin.buffers()))
    assert_same(after, (torch.get_rng_state(), random.random(), np.random.rand()))


@pytest.mark.slow
@searching
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_bias_that_batchnorm_cancels_does_not_run_away(row, dtype):
    model = network(nn.BatchNorm1d(5), dtype=dtype)
    before = flat([model[0].bias])
    train(model, row(model.parameters()), range(10))
    assert_close(flat([model[0].bias]), before, 0.01)


@searching
def test_a_module_that_first_runs_later_is_found(row):
    first, second = network(), network(nn.BatchNorm1d(5))
    optimizer = row([*first.parameters(), *second.parameters()])
    train(first, optimizer)
    train(second, optimizer)
    assert second[1].num_batches_tracked == 3


@searching
def test_attach_names_buffers_that_no_module_call_reveals(row):
    model, holder = network(), nn.Module()
    holder.register_buffer("count", torch.zeros(()))
    optimizer = row(model.parameters())
    optimizer.attach(modules=holder)
    train(model, optimizer, loss=lambda *data: error(*data) + 0 * holder.count.add_(1))
    assert holder.count == 3


@searching
def test_a_tensor_outside_the_optimizer_gets_one_gradient(row):
    model, (x, y) = network(), batch()
    expected = torch.autograd.grad(error(model, x.requires_grad_(), y), x)[0]
    optimizer = row(model.parameters())
    optimizer.step(ordinary(optimizer, lambda: error(model, x, y)))
    assert_close(x.grad, expected)
    assert x.grad.grad_fn is None


@searching
@pytest.mark.parametrize("clip", [nn.utils.clip_grad_norm_, nn.utils.clip_grad_value_])
def test_clipping_is_ignored_and_said_once(row, clip):
    model = network()

    def clipping(optimizer, loss):
        return lambda: (ordinary(optimizer, loss)(), clip(model.parameters(), 0.01))[0]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = train(model, row(model.parameters()), closure=clipping)
    assert ["clipping is ignored" in str(warning.message) for warning in caught] == [True]
    assert_same(result, reference(row))


@over(0, 1)
def test_a_mask_on_the_gradient_is_kept(row):
    model = network()
    before = model[0].weight.detach().clone()

    def masking(optimizer, loss):
        return lambda: (ordinary(optimizer, loss)(), model[0].weight.grad[0].zero_())[0]

    train(model, row(model.parameters()), closure=masking)
    assert_same(model[0].weight[0], before[0])
    assert (model[0].weight[1] != before[1]).all()


@searching
def test_returning_another_loss_is_pointed_out(row):
    model = network()
    with pytest.warns(UserWarning, match="returns another number"):
        train(model, row(model.parameters()), closure=lambda *a: lambda: 2 * ordinary(*a)())


@searching
def test_a_missing_closure_is_blamed_on_a_scaler_only_if_there_is_one(row):
    model, scaler = network(dtype=torch.float32), torch.GradScaler("cpu")
    optimizer = row(model.parameters())
    scaler.scale(error(model, *batch(dtype=torch.float32))).backward()
    with pytest.raises(TypeError, match=r"step\(closure\)") as plain:
        optimizer.step()
    assert "GradScaler" not in str(plain.value)
    with pytest.raises(TypeError, match=r"GradScaler.*OptimizerSupport.*attach\(scaler="):
        scaler.step(optimizer)


@searching
def test_accumulated_gradients_are_refused(row):
    model, (x, y) = network(), batch()
    optimizer, before = row(model.parameters()), flat(model.parameters())
    error(model, *batch(1)).backward()
    with pytest.raises(RuntimeError, match=r"accumulation.*micro-batches"):
        optimizer.step(lambda: (loss := error(model, x, y), loss.backward())[0])
    assert_same(flat(model.parameters()), before)


@searching
@pytest.mark.parametrize(
    ("closure", "message"),
    [
        (lambda x: (x @ x).backward(), "returned None"),
        (lambda x: x * x, "one real number"),
        (lambda x: (x @ x).detach(), "no gradient"),
        (lambda x: {"loss": x @ x}, "not a dict"),
    ],
)
def test_a_malformed_closure_is_explained(row, closure, message):
    x = torch.ones(2, requires_grad=True)
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        row([x]).step(lambda: closure(x))
    assert x.tolist() == [1, 1]


@every
def test_autocast_round_the_step_matches_autocast_in_the_closure(row, device):
    def inside(model, x, y):
        with torch.autocast(device.type, torch.bfloat16):
            return error(model, x, y)

    model, twin = network(dtype=torch.float32), network(dtype=torch.float32)
    optimizer, start = row(model.parameters()), flat(model.parameters())
    for index in range(3):
        with torch.autocast(device.type, torch.bfloat16):
            train(model, optimizer, [index])
    expected = train(twin, row(twin.parameters()), loss=inside)
    assert_close(flat(model.parameters()), expected, 1e-5)
    assert not torch.equal(expected, start)


@pytest.mark.slow
@every
@pytest.mark.parametrize("compiled", ["model", "closure", "step"])
def test_compiled_code_gives_the_same_run(row, compiled):
    torch.compiler.reset()
    model, twin = network(nn.BatchNorm1d(5)), network(nn.BatchNorm1d(5))
    optimizer = row(model.parameters())

    def maybe(part, function):
        return torch.compile(function, backend="aot_eager") if part == compiled else function

    x, y = batch()
    forward = maybe("model", model)
    closure = maybe("closure", ordinary(optimizer, lambda: error(forward, x, y)))
    step = maybe("step" if row.order else None, lambda: optimizer.step(closure))
    for _ in range(3):
        step()
    train(twin, row(twin.parameters()), [0, 0, 0])
    # The bias before BatchNorm has only rounding for a gradient, so compare what the models do.
    assert_close(model[1].running_var, twin[1].running_var, 1e-5)
    assert model[1].num_batches_tracked == 3
    assert_close(model(x), twin(x), 1e-5)


@pytest.mark.slow
@over(1)
def test_a_step_never_mixes_compiled_and_eager_values(row):
    model, (x, y) = network(), batch()
    torch.compiler.reset()
    shifted = torch.compile(
        lambda: error(model, x, y) + (100 if torch.compiler.is_compiling() else 0), backend="eager"
    )
    optimizer = row(model.parameters())
    assert optimizer.step(ordinary(optimizer, shifted)) > optimizer.report.loss > 100


@every
def test_checkpointing_gives_the_same_run(row, device):
    if row.name == "Newton" and device.type == "standin":
        pytest.skip("vmap raises inside this backward pass, which aborts the stand-in device")

    def loss(model, x, y):
        return error(lambda x: checkpoint(model, x, use_reentrant=False), x, y)

    model, twin = network(nn.Dropout()), network(nn.Dropout())
    torch.manual_seed(0)
    result = train(model, row(model.parameters()), loss=loss)
    torch.manual_seed(0)
    assert_close(result, train(twin, row(twin.parameters())))


@pytest.mark.slow
@every
@pytest.mark.parametrize("layer", ["attention", "lstm"])
def test_sequence_models_train(row, layer):
    x, y = torch.randn(3, 4, 4), torch.randn(3, 4, 4)
    if layer == "attention":
        model = forward = nn.TransformerEncoderLayer(4, 2, 4, dropout=0.0, batch_first=True)
    else:
        model = nn.LSTM(4, 4)
        forward = lambda x: model(x)[0]  # noqa: E731
    optimizer = row(model.parameters())
    losses = [optimizer.step(ordinary(optimizer, lambda: error(forward, x, y))) for _ in range(4)]
    assert losses[-1] < losses[0]


@over(0, 1)
def test_first_order_methods_take_reentrant_checkpointing(row):
    def loss(model, x, y):
        return error(lambda h: checkpoint(model[1:], h, use_reentrant=True), model[0](x), y)

    model = network()
    assert_close(
        train(model, row(model.parameters()), closure=loss_only, loss=loss), reference(row)
    )


@searching
def test_a_closure_that_clamps_the_parameters_is_pointed_to_bounds(row):
    x = torch.full((2,), 0.5, requires_grad=True)
    with pytest.warns(UserWarning, match="lower and upper"):
        row([x]).step(lambda: (x.data.clamp_(0, 1), (x - 0.7).square().sum())[1])


@every
def test_a_lazy_module_works_or_is_refused_by_name(row, device):
    model = nn.LazyLinear(2, dtype=torch.float64, device=device)
    optimizer = row(model.parameters())
    if row.order:
        with pytest.raises(RuntimeError, match=r"lazy module.*one forward pass"):
            train(model, optimizer)
        model(batch()[0])
    assert not torch.equal(train(model, optimizer), train(model, optimizer))


@searching
def test_a_loss_tensor_that_is_reused_is_copied(row):
    x, buffer = torch.tensor([3.0], requires_grad=True), torch.zeros(())

    def as_a_cuda_graph_would():
        x.grad = None
        (x @ x).backward()
        return buffer.copy_(x.detach() @ x.detach())

    assert row([x]).step(as_a_cuda_graph_would) == 9
