"""`minimize(..., differentiable=True)`, against closed forms and differences."""

import math
import warnings

import pytest
import torch
from torch.autograd import grad, gradcheck, gradgradcheck
from torch.testing import assert_close

from torchopt_ext import minimize
from torchopt_ext.solve.minimize import function, gradients

D = torch.float64
each_engine = pytest.mark.parametrize("batched", [False, True], ids=["alone", "batched"])


def leaf(values):
    return torch.tensor(values, dtype=D, requires_grad=True)


def pulled(x, centre):
    return (x - centre).cosh().sum(-1) + x.sum(-1).square()


@pytest.fixture(params=["dense", "cg"])
def inverse(request, monkeypatch):
    if request.param == "cg":
        monkeypatch.setattr(gradients, "_DENSE_UNKNOWNS", 0)


@pytest.mark.slow
@each_engine
def test_gradcheck_to_args_closed_over_tensors_and_an_active_bound(batched, inverse):
    def solve(centre, weight, lower):
        def f(x, centre):
            return pulled(x, centre) + weight * x[..., 0] ** 2

        options = {"batched": batched, "differentiable": True}
        found = minimize(f, [0.0, 0, 0], args=(centre,), lower=lower, **options)
        assert (found.x[..., 1] == lower[1]).all() and (found.x[..., ::2] > lower[::2]).all()
        return found.x, found.fun

    centres = [[1.0, -2, 0.5], [0.3, -3, 2]]
    inputs = leaf(centres if batched else centres[0]), leaf(0.7), leaf([-9, -0.5, -9])
    assert gradcheck(solve, inputs, fast_mode=True)
    assert gradgradcheck(solve, inputs, fast_mode=True)


def test_a_large_ridge_regression_forms_no_hessian(monkeypatch):
    monkeypatch.delattr(function, "gradient_and_hessian")
    a, b, penalty = torch.randn(50, 300, dtype=D), torch.randn(50, dtype=D), leaf(20.0)
    found = minimize(
        lambda w: (a @ w - b).square().sum() + penalty * w @ w, a[0], differentiable=True
    )
    exact = torch.linalg.solve(a.T @ a + penalty * torch.eye(300, dtype=D), a.T @ b)
    assert_close(grad(found.x.sum(), penalty), grad(exact.sum(), penalty), rtol=1e-5, atol=0)


def test_the_value_of_a_maximum_has_the_envelope_theorems_gradient():
    price = leaf([2.0, 6])
    found = minimize(lambda x: price @ x - x @ x, [0.0, 0], maximize=True, differentiable=True)
    assert_close((found.fun, grad(found.fun, price)[0]), (price @ price / 4, price / 2))


def test_cg_says_when_the_minimum_has_no_gradient(monkeypatch):
    monkeypatch.setattr(gradients, "_DENSE_UNKNOWNS", 0)
    total = leaf(3.0)
    found = minimize(lambda x: (x.sum() - total) ** 2, [0.0, 0], differentiable=True)
    with pytest.warns(UserWarning, match="inaccurate"):
        found.x[0].backward()


def test_a_failed_problem_adds_nothing_to_a_shared_gradient(inverse):
    shift, centre = leaf(1.0), leaf([[2.0], [math.nan], [5.0]])
    found = minimize(
        lambda x, c: (x - c * shift).cosh().sum(-1),
        [0.0],
        args=(centre,),
        batched=True,
        differentiable=True,
    )
    found.x[found.success].sum().backward()
    assert shift.grad == pytest.approx(7) and centre.grad.flatten().tolist() == pytest.approx(
        [1, 0, 1]
    )


def test_a_failure_alone_warns_that_it_has_no_gradient():
    with pytest.warns(UserWarning, match="no minimum.*max_iter"):
        minimize(pulled, [5.0, 9], args=(leaf([1.0, 2]),), max_iter=1, differentiable=True)


@each_engine
def test_without_the_option_the_answer_is_detached_and_an_argument_warns(batched):
    centre = leaf([1.0, 2])
    with pytest.warns(UserWarning, match="differentiable=True") as caught:
        found = minimize(pulled, [0.0, 0], args=(centre,), batched=batched)
    assert caught[0].filename == __file__
    assert not (found.x.requires_grad or found.fun.requires_grad) and centre.grad is None
    with warnings.catch_warnings(action="error"):
        minimize(
            lambda x: pulled(x, centre), [0.0, 0], batched=batched
        )  # as over a model's weights
        with torch.no_grad():
            minimize(pulled, [0.0, 0], args=(centre,), batched=batched)
            plain = minimize(pulled, [0.0, 0], args=(centre,), batched=batched, differentiable=True)
    assert not plain.x.requires_grad


@each_engine
def test_minimize_inside_minimize(batched):
    def outer(a, **options):
        w = minimize(lambda w: (w - a).square().sum(-1), [0.0], batched=batched, **options).x
        return ((w - 3).square() + a.square() / 100).sum(-1)

    with pytest.warns(UserWarning, match="differentiable=True"):
        minimize(outer, [0.0])
    found = minimize(lambda a: outer(a, differentiable=True), [0.0], batched=batched)
    assert found.success and float(found.x) == pytest.approx(3 / 1.01)


@each_engine
def test_in_float32_on_the_device(batched, inverse, device):
    y = torch.tensor([2.0, 5.0], device=device, requires_grad=True)
    options = {"batched": batched, "differentiable": True}
    found = minimize(lambda x, y: (x.exp() - y * x).sum(-1), 0 * y, args=(y,), **options)
    assert_close(grad(found.x.sum(), y)[0], 1 / y, rtol=1e-3, atol=0)
