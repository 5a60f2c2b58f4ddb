"""`minimize(..., batched=True)`: answers, independence of the problems, options and errors."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from reference import likelihoods
from torchopt_ext import Status, minimize
from torchopt_ext.solve.minimize import function

D = torch.float64


def bowl(x, centre):
    return (x - centre).cosh().sum(-1)


def scipys(f, start, y, **options):
    def with_gradient(x):
        value = f(point := torch.tensor(x, requires_grad=True), y)
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    tight = {"ftol": 0, "gtol": 1e-8}
    return scipy.optimize.minimize(
        with_gradient, start, jac=True, method="L-BFGS-B", options=tight, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", "newton-cg"])
@pytest.mark.parametrize("name", ["logistic", "negative_binomial", "weibull", "student"])
def test_likelihoods_end_where_scipys_do(name, method):
    f, starts, data = getattr(likelihoods, name)(3).in_torch()
    found = minimize(f, starts[0], args=(data,), batched=True, method=method)
    expected = [scipys(f, starts[0], y) for y in data]
    assert found.success.all() and found.jac.abs().max() < 1e-9
    np.testing.assert_allclose(found.x, [each.x for each in expected], atol=1e-5)
    np.testing.assert_allclose(found.fun, [each.fun for each in expected], rtol=1e-11)


def test_bounds_may_differ_by_problem_and_are_never_crossed():
    f, starts, data = likelihoods.logistic(3).in_torch()
    lower = torch.tensor([[0.0], [-0.1], [-math.inf]], dtype=D)

    def guarded(p, y, lower):
        assert (p >= lower).all() and (p[..., 1] <= 0.1).all()
        return f(p, y)

    upper = [None, 0.1, None, None, None]
    found = minimize(guarded, starts, args=(data, lower), lower=lower, upper=upper, batched=True)
    for x, y, least in zip(found.x, data, lower.flatten().tolist(), strict=True):
        expected = scipys(f, starts[0], y, bounds=[(least, most) for most in upper])
        np.testing.assert_allclose(x, expected.x, atol=1e-6)
    assert found.success.all() and (found.x[0] == 0).any()


@pytest.mark.parametrize("lower", [None, 0.0])
def test_many_unknowns_take_few_hessians(lower, monkeypatch):
    hessians, real = [], function.gradient_and_hessian
    monkeypatch.setattr(function, "gradient_and_hessian", lambda *a: hessians.append(1) or real(*a))

    def smooth(x, y):
        return bowl(x, y) + 5 * x.diff().square().sum(-1)

    y = 3 * torch.randn(2, 80, dtype=D)
    found = minimize(smooth, 0 * y, args=(y,), lower=lower, batched=True)
    assert found.success.all() and len(hessians) <= 4 < found.nit.min()
    expected = scipys(smooth, np.zeros(80), y[1], bounds=[(lower, None)] * 80)
    np.testing.assert_allclose(found.x[1], expected.x, atol=1e-6)


def test_the_hard_case_leaves_along_negative_curvature_that_has_no_slope():
    def wells(x):
        return (x[..., 0] ** 2 - 1) ** 2 + (x[..., 1] - 2) ** 2

    found = minimize(wells, [[0.0, 0], [0, 2], [0.1, -5]], batched=True)
    assert found.success.all()
    assert_close(found.x.abs(), torch.tensor([[1, 2]] * 3, dtype=D))


def test_a_trial_outside_the_domain_shortens_the_step():
    found = minimize(lambda x: (x - 1e-3 * x.log()).sum(-1), [[5.0], [100.0]], batched=True)
    assert found.success.all()
    assert_close(found.x, torch.full_like(found.x, 1e-3), rtol=1e-12, atol=0)


def test_bad_problems_change_no_other_and_are_soon_left_alone():
    f, starts, data = likelihoods.logistic(20).in_torch()
    clean, sizes = minimize(f, starts, args=(data,), batched=True), []
    data[0, 3], data[1], starts[2, 0] = math.nan, 1, math.inf  # no data, no minimum, no start
    found = minimize(
        lambda p, y: sizes.append(len(p)) or f(p, y), starts, args=(data,), batched=True
    )
    assert found.status[:3].tolist() == [Status.NOT_FINITE, Status.SINGULAR, Status.NOT_FINITE]
    assert found.x[0].isnan().all() and torch.equal(found.nit[3:], clean.nit[3:])
    assert_close(found.x[3:], clean.x[3:], rtol=1e-12, atol=1e-14)
    assert sum(size > 3 for size in sizes) <= clean.nfev + 2


def test_a_dispersion_that_runs_off_into_cancellation_is_no_success():
    def negative_binomial(p, y):
        counts = torch.distributions.NegativeBinomial(
            p[..., 1:].exp(), logits=p[..., :1] - p[..., 1:]
        )
        return -counts.log_prob(y).sum(-1)

    y = torch.poisson(torch.full((40, 12), 4, dtype=D))
    found = minimize(negative_binomial, [0.0, 0.0], args=(y,), batched=True)
    # The estimate exists exactly when the variance exceeds the mean.
    overdispersed = y.var(-1, correction=0) > y.mean(-1) + 1e-9
    assert 5 < overdispersed.sum() < 35 and torch.equal(found.success, overdispersed)
    assert (found.status[~overdispersed] == Status.SINGULAR).all() and found.nit.max() < 60


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, D])
def test_constant_data_have_no_variance_to_estimate(dtype):
    def gaussian(p, y):
        return (p[..., 1:].log() + ((y - p[..., :1]) / p[..., 1:]) ** 2 / 2).sum(-1)

    y = torch.tensor([[0, 0, 0], [3, 3, 3], [1, 2, 3]], dtype=dtype)
    found = minimize(gaussian, [0.5, 1], args=(y,), batched=True)
    assert found.status.tolist() == [Status.UNBOUNDED, Status.UNBOUNDED, Status.CONVERGED]
    assert found.nit.max() < 200


@pytest.mark.slow
def test_an_overflow_is_unbounded_and_a_cusp_is_not():
    assert minimize(lambda x: -x.exp().sum(-1), [1.0], batched=True).status is Status.UNBOUNDED
    cusp = minimize(lambda x: x.sqrt().sum(-1), [1.0], batched=True, max_iter=100)
    assert cusp.status is not Status.UNBOUNDED and cusp.x < 1e-32


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_success_means_a_minimum_in_any_units(seed, n):
    rng = np.random.default_rng(seed)
    a, starts = torch.tensor(rng.normal(size=(6, n, n))), torch.tensor(rng.normal(size=(6, n)))
    units, factor = torch.tensor(10 ** rng.uniform(-6, 6, n)), 10 ** rng.uniform(-12, 12)

    def f(x, a):
        return ((a * x.unsqueeze(-2)).sum(-1).sin() + x**2 / 20).sum(-1)

    found = minimize(lambda x, a: factor * f(x / units, a), starts * units, args=(a,), batched=True)
    x = found.x / units
    assert found.success.all() and torch.vmap(torch.func.grad(f))(x, a).abs().max() < 1e-8
    assert torch.linalg.eigvalsh(torch.vmap(torch.func.jacrev(torch.func.grad(f)))(x, a)).min() > 0


def test_chunks_and_batch_shapes_give_the_same_answers(monkeypatch, capsys):
    centre = torch.randn(4, 10, 3, dtype=D)
    monkeypatch.setattr(function, "CHUNK_PER_THREAD", 16 * 9)
    found = minimize(bowl, [0.0, 0, 0], args=(centre,), batched=True, progress=True)
    assert found.success.shape == found.fun.shape == (4, 10) and found.success.all()
    assert_close(found.x, centre)
    assert_close(found.covariance, torch.eye(3, dtype=D).expand(4, 10, 3, 3))
    assert "40/40" in capsys.readouterr().err


def test_data_that_is_closed_over_and_an_empty_batch():
    centre = torch.randn(5, 2, dtype=D)
    assert_close(minimize(lambda x: bowl(x, centre), [0.0, 0], batched=True).x, centre)
    empty = minimize(bowl, [0.0, 0], args=(centre[:0],), batched=True)
    assert empty.x.shape == empty.standard_errors.shape == (0, 2) and empty.fun.shape == (0,)


@pytest.mark.parametrize("method", ["newton", "newton-cg"])
def test_float32_on_the_device(method, device):
    family = likelihoods.poisson(4)
    f, starts, data = family.in_torch()
    expected = minimize(f, starts, args=(data,), batched=True)
    f, starts, data = family.in_torch(torch.float32, device)
    found = minimize(f, starts, args=(data,), batched=True, method=method)
    assert found.success.all() and found.x.device == data.device
    assert_close(found.x.cpu(), expected.x.float(), atol=2e-5, rtol=0)
    assert_close(found.standard_errors.cpu(), expected.standard_errors.float(), atol=0, rtol=1e-4)


class ExpInNumPy(torch.autograd.Function):
    """Its backward pass is right, but autograd takes its second derivative for zero."""

    @staticmethod
    def forward(ctx, x):
        ctx.slope = torch.from_numpy(np.exp(x.numpy()))
        return ctx.slope.clone()

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.slope


def test_differences_stand_in_for_a_second_derivative_that_autograd_drops():
    def f(x, y):
        return (ExpInNumPy.apply(x) - y * x).sum(-1)

    y = torch.tensor([[4.0, 9], [1, 25]], dtype=D, requires_grad=True)
    with pytest.warns(UserWarning, match="no gradients"):
        found = minimize(f, [0.0, 0], args=(y,), batched=True, differentiable=True)
    assert found.success.all()
    assert_close((found.x, found.standard_errors), (y.log(), y.rsqrt()), rtol=1e-6, atol=1e-9)


def test_a_sum_over_the_whole_batch_warns():
    with pytest.warns(UserWarning, match=r"single problem.*sum\(-1\)"):
        minimize(lambda x, c: bowl(x, c).sum(), [0.0], args=([[1.0], [2.0]],), batched=True)


def test_an_l1_penalty_split_between_bounds_gives_the_soft_threshold():
    def lasso(p, c):
        return (p[..., :2] - p[..., 2:] - c).square().sum(-1) / 2 + p.sum(-1)

    found = minimize(lasso, [1.0] * 4, args=([[3, 0.2], [-0.5, -4]],), lower=0, batched=True)
    assert found.success.all()
    assert_close(found.x[:, :2] - found.x[:, 2:], torch.tensor([[2, 0], [0, -3]], dtype=D))


def test_options():
    centre = torch.tensor([[3.0], [-4.0]], dtype=D)

    def solve(f=bowl, **options):
        return minimize(f, [0.0], args=(centre,), batched=True, **options)

    highest = solve(lambda x, c: -bowl(x, c), maximize=True)
    assert_close((highest.x, highest.fun), (centre, -torch.ones(2, dtype=D)))
    assert solve(max_iter=2).status.tolist() == [Status.MAX_ITER] * 2
    assert solve(max_iter=3, method="newton-cg").nit.tolist() == [3, 3]
    spent = solve(max_eval=5)
    assert spent.nfev == 5 and spent.status.tolist() == [Status.MAX_EVAL] * 2
    rough = solve(tolerance_grad=0.1)
    assert rough.success.all() and 1e-9 < rough.jac.abs().max() <= 0.1
    with torch.inference_mode():
        inferred = solve()
        assert_close((inferred.x, inferred.standard_errors), (centre, torch.ones_like(centre)))


@pytest.mark.parametrize(
    ("f", "options", "error", "message"),
    [
        (bowl, {"method": "lbfgs"}, ValueError, "'newton' or 'newton-cg'"),
        (bowl, {"history": True}, ValueError, "progress=True"),
        (bowl, {"callback": print}, ValueError, "progress=True"),
        (bowl, {"line_search": "wolfe"}, TypeError, "no option 'line_search'.*max_eval"),
        (bowl, {"max_memory": 100}, ValueError, "3 dense Hessians.*max_memory"),
        (lambda x, c: bowl(x, c).sum(), {}, ValueError, r"shape \(\).*one number a problem"),
        (lambda x, c: bowl(x, c)[:, None], {}, ValueError, "without keepdim"),
        (lambda x, c: bowl(x, c) + x.mean(), {}, ValueError, "parameters of another"),
        (lambda x, c: bowl(x, c).detach(), {}, TypeError, "no path"),
        (lambda x, c: 1.0, {}, TypeError, "tensor of real numbers"),
    ],
)
def test_misuse_is_named(f, options, error, message):
    with pytest.raises(error, match=message):
        minimize(f, torch.zeros(3, 2), args=(torch.ones(3, 2),), batched=True, **options)
