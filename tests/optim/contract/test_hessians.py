"""The Newton methods get a true Hessian, by autograd or by differences, or raise an error."""

import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from tests.optim.contract.table import (
    assert_close,
    assert_same,
    batch,
    error,
    flat,
    network,
    ordinary,
    reference,
    second_order,
    train,
)
from torchopt_ext import LBFGS, Newton, Status

pytestmark = pytest.mark.filterwarnings("error:Autograd cannot give")


class Sinh(torch.autograd.Function):
    """Right in both derivatives. Each subclass gets the second wrong in its own way."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x, x.cosh())
        return x.sinh()

    @staticmethod
    def backward(ctx, grad):
        return ctx.saved_tensors[0].cosh() * grad


class Intermediate(Sinh):
    """As GPyTorch's kernels: autograd takes the saved slope for a constant, and says nothing."""

    @staticmethod
    def backward(ctx, grad):
        return ctx.saved_tensors[1] * grad


class Once(Sinh):
    backward = staticmethod(once_differentiable(Sinh.backward))


class Detached(Sinh):
    @staticmethod
    def backward(ctx, grad):
        return ctx.saved_tensors[1] * grad.detach()


class ThroughNumPy(Sinh):
    """Raises an error under `create_graph`."""

    @staticmethod
    def backward(ctx, grad):
        return ctx.saved_tensors[1] * grad.new_tensor(grad.cpu().numpy())


def guarded(x):
    """As Fabric's outputs in mixed precision, which allow no backward but Fabric's own."""
    seen = []

    def guard(_):
        if seen:
            raise RuntimeError("call our backward")
        seen.append(True)

    result = x.sinh()
    result.register_hook(guard)
    return result


def without_second_derivative(x):
    """One of torch's own operations that cannot be differentiated twice."""
    scores, first = torch.stack([0 * x, x.sinh()], dim=1), x.new_zeros(len(x), dtype=torch.long)
    return 2 * nn.functional.multi_margin_loss(scores, first, margin=100, reduction="none") - 100


FAULTS = [Intermediate, Once, Detached, ThroughNumPy]
FAULTY = [pytest.param(fault.apply, id=fault.__name__) for fault in FAULTS]
# These raise inside a backward pass, which aborts the stand-in device.
FAULTY += [pytest.param(guarded, marks=pytest.mark.cpu_only), without_second_derivative]


def descend(row, sinh, steps=3, start=(1.0, -0.5, 2.0), dtype=torch.float64, **options):
    data, target = batch(dtype=dtype)
    x = data.new_tensor(start, requires_grad=True)
    optimizer = row([x], **options)

    def loss():
        return (data @ sinh(x) - target[:, 0]).square().mean()

    for _ in range(steps):
        optimizer.step(ordinary(optimizer, loss))
    return x.detach(), optimizer


def with_one_warning(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = run()
    assert ["Finite differences" in str(warning.message) for warning in caught] == [True]
    return result


@pytest.mark.slow
@second_order
@pytest.mark.parametrize("sinh", FAULTY)
def test_differences_take_the_steps_of_the_true_hessian_and_warn_once(row, sinh):
    found, _ = with_one_warning(lambda: descend(row, sinh, weight_decay=0.1))
    assert_close(found, descend(row, torch.sinh, weight_decay=0.1)[0], 1e-6)


@second_order
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_differences_converge(row, dtype):
    found, optimizer = with_one_warning(lambda: descend(row, Intermediate.apply, 15, dtype=dtype))
    data, target = (part.cpu() for part in batch(dtype=dtype))
    assert_close(found.sinh(), torch.linalg.lstsq(data, target[:, 0]).solution, 1e-4)
    assert optimizer.report.status is Status.CONVERGED


@second_order
def test_an_error_that_vanishes_at_the_start_is_found_later(row):
    with_one_warning(lambda: descend(row, Intermediate.apply, start=(0.0, 0.0, 0.0)))


@second_order
def test_a_function_that_comes_into_use_later_is_checked_at_once(row):
    model = network()
    optimizer = row(model.parameters())
    train(model, optimizer)

    def loss(model, x, y):
        return error(lambda x: Intermediate.apply(3 * model(x)), x, y)

    with pytest.warns(UserWarning, match="IntermediateBackward"):
        train(model, optimizer, [0], loss=loss)


@second_order
def test_a_sound_function_keeps_the_exact_hessian_at_little_cost(row):
    def run(activation):
        model, calls = network(), []

        def loss(model, x, y):
            calls.append(1)
            return error(lambda x: activation(model(x)), x, y)

        return train(model, row(model.parameters()), range(8), loss=loss), len(calls)

    (found, calls), (expected, plain_calls) = run(Sinh.apply), run(torch.sinh)
    assert_close(found, expected)
    assert 0 < calls - plain_calls <= 4 * 5  # four checks in eight steps


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from([16, 256, 2048]), st.booleans())
def test_the_kinks_of_relu_are_not_taken_for_a_wrong_hessian(seed, rows, half):
    torch.manual_seed(seed)
    model, x = nn.Sequential(nn.Linear(3, 6), nn.ReLU(), nn.Linear(6, 1)), torch.randn(rows, 3)

    def loss():
        with torch.autocast("cpu", torch.bfloat16, enabled=half):
            return error(lambda x: Sinh.apply(model(x)), x, x[:, :1].abs())

    assert Newton(model.parameters()).step(loss) > loss()


@pytest.mark.slow
@second_order
def test_differences_keep_to_the_domain_and_to_frozen_groups(row):
    a, b = (torch.tensor([1e-7], dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = row([{"params": [a]}, {"params": [b], "lr": 0.0}], max_iter=60, maximize=True)
    with_one_warning(lambda: optimizer.step(lambda: (a.log() - Once.apply(a + b)).sum()))
    assert (a * (a + b).cosh()).item() == pytest.approx(1)
    assert b.item() == 1e-7


@second_order
def test_a_run_on_differences_resumes_bit_for_bit(row):
    def loss(model, x, y):
        return error(lambda x: Once.apply(model(x)), x, y)

    def run(interrupted):
        model = network()
        optimizer = first = row(model.parameters())
        train(model, optimizer, [0], loss=loss)
        if interrupted:
            optimizer = row(model.parameters())
            optimizer.load_state_dict(first.state_dict())
        return train(model, optimizer, [1], loss=loss)

    with pytest.warns(UserWarning, match="Finite differences"):
        assert_same(run(True), run(False))


@second_order
def test_the_check_leaves_buffers_and_masks_as_one_call_does(row):
    model = network(nn.BatchNorm1d(5), nn.Dropout())
    before = flat(model.parameters())
    loss = lambda model, x, y: error(lambda x: Sinh.apply(model(x)), x, y)  # noqa: E731
    assert not torch.equal(train(model, row(model.parameters()), loss=loss), before)
    assert model[1].num_batches_tracked == 3


@pytest.mark.parametrize("sinh", FAULTY)
def test_a_first_order_method_never_warns_of_the_hessian(sinh):
    found, _ = descend(LBFGS, sinh, max_iter=100)
    assert_close(found, descend(LBFGS, torch.sinh, max_iter=100)[0])


def split_by_detach(x):
    hidden = x * x
    cut = hidden.detach().requires_grad_()
    loss = cut.square().sum()
    loss.backward()
    hidden.backward(cut.grad)
    return loss


def set_by_hand(x):
    x.grad = 2 * x.detach()
    return x.detach().square().sum()


@second_order
@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda x: checkpoint(torch.sin, x, use_reentrant=True).sum(), "use_reentrant=False"),
        (split_by_detach, "detach"),
        (set_by_hand, "set by hand"),
    ],
)
def test_what_the_closure_can_mend_raises_an_error_with_the_remedy(row, loss, cause):
    x = torch.tensor([1.0, 2.0], requires_grad=True)
    with pytest.raises(RuntimeError, match=f"second derivative.*{cause}.*LBFGS"):
        row([x]).step(lambda: loss(x))
    assert x.tolist() == [1, 2]


@second_order
def test_weight_norm_gives_the_hessian_of_its_formula(row):
    def by_formula(layer, x, y):
        g, v = layer.parametrizations.weight.parameters()
        return error(lambda x: x @ (g * v / v.norm(dim=1, keepdim=True)).T + layer.bias, x, y)

    def run(loss):
        torch.manual_seed(0)
        layer = nn.utils.parametrizations.weight_norm(nn.Linear(3, 2)).double()
        return train(layer, row(layer.parameters(), weight_decay=0.1), [0], loss=loss)

    assert_close(run(error), run(by_formula))


@pytest.mark.cpu_only
@second_order
def test_cdist_gives_the_hessian_of_its_formula_though_vmap_gets_it_wrong(row):
    points = batch()[0]

    def run(distances):
        x = points[:2].add(0.3).requires_grad_()
        row([x], line_search="none").step(lambda: distances(x).sum())
        return x.detach()

    with warnings.catch_warnings(action="ignore"):  # older torch has no second derivative of it
        found = run(lambda x: torch.cdist(x, points))
    assert_close(found, run(lambda x: (x[:, None] - points).norm(dim=2)), 1e-5)


@second_order
def test_parameters_that_were_swapped_keep_their_hessian(row):
    """`load_state_dict` and `to` swap tensors under `set_swap_module_params_on_conversion`."""
    model = network()
    optimizer = row(model.parameters())
    train(model, optimizer, [0])
    optimizer.zero_grad()
    for param in model.parameters():
        torch.utils.swap_tensors(param, nn.Parameter(param.detach().clone()))
    assert_close(train(model, optimizer, [1, 2]), reference(row))
