"""An error in the closure shortens the step if a shorter step avoids it, and surfaces if not."""

import math

import pytest
import torch

from tests.optim.contract.table import assert_same, batch, flat, network, ordinary, searching
from torchopt_ext import Status

pytestmark = pytest.mark.filterwarnings("ignore:.*See optimizer.report")


class NotPSDError(RuntimeError):
    pass


class SolverError(Exception):
    pass


def wrapped(cause):
    error = SolverError("the solver failed")
    error.__cause__ = cause
    return error


class Fenced:
    """x - log x, least at 1, which raises `error` where `outside(x)`. Long steps go below 0."""

    def __init__(self, row, error, outside=lambda x: x <= 0, **options):
        self.x = torch.tensor(30.0, dtype=torch.float64, requires_grad=True)
        self.optimizer = row([self.x], **{"max_iter": 100, "lr": 100.0} | options)
        self.error, self.outside, self.calls, self.raised = error, outside, 0, 0

    def loss(self):
        self.calls += 1
        if self.outside(self.x.item()):
            self.raised += 1
            if self.error is None:
                return self.x * math.nan
            raise self.error
        return self.x - self.x.log()

    def step(self):
        self.optimizer.step(ordinary(self.optimizer, self.loss))
        return self.x.item()


@pytest.mark.slow
@searching
@pytest.mark.parametrize("kind", [NotPSDError, SolverError, AssertionError, OverflowError])
def test_a_librarys_error_counts_as_nan_does(row, kind):
    run = Fenced(row, kind())
    assert run.step() == Fenced(row, None).step() == pytest.approx(1)
    assert run.raised > 0
    assert run.optimizer.report.status is Status.CONVERGED
    assert run.optimizer.report.evaluations == run.calls


@pytest.mark.slow
@searching
@pytest.mark.parametrize(
    "error",
    [
        KeyboardInterrupt(),
        SystemExit(),
        MemoryError(),
        torch.OutOfMemoryError(),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 8 TB"),
        RuntimeError("MPS backend out of memory"),
        RuntimeError("CUDA error: device-side assert triggered"),
        wrapped(MemoryError()),
        wrapped(KeyboardInterrupt()),
        TimeoutError(),
        StopIteration(),
        NameError(),
    ],
    ids=repr,
)
def test_an_interrupt_a_lack_of_memory_or_a_mistake_is_never_swallowed(row, error):
    run = Fenced(row, error)
    with pytest.raises(type(error)):
        run.step()
    assert run.raised == 1
    assert 0 < run.x.item() <= 30


@searching
@pytest.mark.parametrize("search", ["wolfe", "armijo", "none"])
def test_the_error_surfaces_if_short_steps_fail_too(row, search):
    run = Fenced(row, NotPSDError("own words"), lambda x: x != 30, line_search=search)
    with pytest.raises(NotPSDError, match="own words"):
        run.step()
    assert run.x.item() == 30


@searching
def test_an_error_that_has_nothing_to_do_with_the_point_surfaces_at_once(row):
    run = Fenced(row, SolverError(), lambda x: run.calls > 3)
    with pytest.raises(SolverError):
        run.step()
    assert run.raised <= 2


@searching
def test_an_error_at_the_start_surfaces(row):
    run = Fenced(row, NotPSDError(), lambda x: True)
    with pytest.raises(NotPSDError):
        run.step()
    assert run.calls == 1


@searching
def test_a_budget_that_ends_before_a_short_step_is_reported_as_such(row):
    run = Fenced(row, NotPSDError(), lambda x: x != 30, max_eval=3)
    assert run.step() == 30
    assert run.optimizer.report.status is Status.MAX_EVAL


def whole_loss(optimizer, output, y):
    loss = (output - y).square().mean()
    return ordinary(optimizer, lambda: loss)


def loss_only(optimizer, output, y):
    loss = (output - y).square().mean()
    return lambda: loss


def model_only(optimizer, output, y):
    return ordinary(optimizer, lambda: (output - y).square().mean())


def retained(optimizer, output, y):
    def closure():
        optimizer.zero_grad()
        loss = (output - y).square().mean()
        loss.backward(retain_graph=True)
        return loss

    return closure


def already_differentiated(optimizer, output, y):
    loss = (output - y).square().mean()
    loss.backward()
    return lambda: loss


@pytest.mark.slow
@searching
@pytest.mark.parametrize("layers", [1, 3])  # one layer saves no weights, so torch notices nothing
@pytest.mark.parametrize(
    "form", [whole_loss, loss_only, model_only, retained, already_differentiated]
)
def test_a_forward_pass_outside_the_closure_is_named(row, form, layers):
    model, (x, y) = network()[:layers], batch()
    optimizer, before = row(model.parameters()), flat(model.parameters())
    with pytest.raises(RuntimeError, match=r"Move the whole forward pass.*into the closure"):
        optimizer.step(form(optimizer, model(x)[:, :2], y))
    assert_same(flat(model.parameters()), before)


@searching
def test_a_view_of_a_parameter_may_be_made_outside_the_closure(row, device):
    x = torch.zeros(3, dtype=torch.float64, device=device, requires_grad=True)
    view = x[:2]
    row([x], max_iter=50).step(lambda: (view - 1).square().sum())
    assert x.tolist() == pytest.approx([1, 1, 0])
