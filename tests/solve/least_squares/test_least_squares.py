import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from reference import minpack, nist
from torchopt_ext import Status, least_squares
from torchopt_ext.calculus import finite_differences
from torchopt_ext.problems import PROBLEMS

rosenbrock = PROBLEMS["rosenbrock"].residuals
START = [-1.2, 1.0]
ONES = torch.ones(2, dtype=torch.float64)


def decay(m=100, dtype=torch.float64, device="cpu"):
    """Residuals of a exp(-bt) on noisy data, with the data."""
    t = torch.linspace(0, 2, m, dtype=torch.float64)
    y = 3 * (-1.5 * t).exp() + 0.05 * torch.randn(m, dtype=torch.float64)
    t, y = t.to(device, dtype), y.to(device, dtype)
    return lambda p: p[0] * (-p[1] * t).exp() - y, t, y


def scipy_decay(t, y):
    t, y = t.cpu().double().numpy(), y.cpu().double().numpy()
    x, covariance = optimize.curve_fit(
        lambda t, a, b: a * np.exp(-b * t), t, y, [3, 1.5], xtol=1e-14, ftol=1e-14
    )
    return x, np.sqrt(covariance.diagonal())


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x):
        self.calls += 1
        return self.function(x)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", nist.MODELS)
def test_nist_certified_values(reference_data, name, start):
    data = nist.load(reference_data / "nist", name)
    fit = least_squares(data.residuals, data.starts[start])
    assert fit.success
    assert nist.digits(fit.x, data.certified) >= 9
    # Lanczos1's residuals are 1e-13, so float64 holds three digits of them.
    assert nist.digits(fit.standard_errors, data.deviations) >= (2 if name == "Lanczos1" else 9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Bennett5", "BoxBOD", "Hahn1", "Lanczos3", "MGH09", "Nelson"])
def test_nist_in_float32_is_right_or_says_so(reference_data, name):
    data = nist.load(reference_data / "nist", name, torch.float32)
    far, near = (least_squares(data.residuals, start) for start in data.starts)
    assert near.success
    for fit in far, near:
        assert fit.success == (nist.digits(fit.x, data.certified) >= 3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", [name for name, p in PROBLEMS.items() if p.residuals])
def test_classic_problems(name, dtype):
    problem = PROBLEMS[name]
    fit = least_squares(problem.residuals, problem.x0(dtype))
    rel, tiny = (1e-10, 1e-25) if dtype is torch.float64 else (1e-3, 1e-10)
    assert fit.success
    assert any(2 * fit.cost.item() == pytest.approx(v, rel=rel, abs=tiny) for v in problem.minima)
    assert fit.nfev < 200


@pytest.mark.parametrize("m", [10, 100, 200_000])
def test_fit_and_standard_errors_match_scipy(m, device):
    residuals, t, y = decay(m, torch.float32, device)
    start = torch.ones(2, device=device)
    with torch.device("meta"):
        fit = least_squares(residuals, start)
    x, errors = scipy_decay(t, y)
    assert fit.success
    assert (fit.x.dtype, fit.x.device) == (start.dtype, start.device)
    assert fit.x.tolist() == pytest.approx(x, rel=1e-5)
    assert fit.standard_errors.tolist() == pytest.approx(errors, rel=1e-4)
    torch.testing.assert_close(fit.fun, residuals(fit.x))
    torch.testing.assert_close(fit.jac[:, 0], (-fit.x[1] * t).exp())


@pytest.mark.slow
@given(st.integers(1, 90), st.integers(1, 6), st.integers(0, 10**6))
def test_linear_problems_match_lapack(m, n, seed):
    rng = np.random.default_rng(seed)
    a, b, units = rng.normal(size=(m, n)), rng.normal(size=m), 10 ** rng.uniform(-30, 30, n)
    args = torch.tensor(a * units), torch.tensor(b)
    fit = least_squares(lambda x, a, b: a @ x - b, [0] * n, args=args)
    assert fit.success
    assert fit.fun.numpy() == pytest.approx(a @ np.linalg.lstsq(a, b)[0] - b, abs=1e-12)


@pytest.mark.parametrize(
    ("dtype", "factor"),
    [(torch.float64, 2.0**k) for k in (-600, -40, 40, 600)]
    + [(torch.float32, 2.0**k) for k in (-80, 80)],
)
def test_units_change_nothing(dtype, factor):
    residuals, _, _ = decay(dtype=dtype)
    start = torch.ones(2, dtype=dtype)
    plain = least_squares(residuals, start)
    units = torch.tensor([factor**0.5, factor**-0.5], dtype=dtype)
    loud = least_squares(lambda p: factor * residuals(p), start)
    stretched = least_squares(lambda p: residuals(p / units), start * units)
    for fit, unit in (loud, 1), (stretched, units):
        assert fit.success
        assert fit.nit == plain.nit
        torch.testing.assert_close(fit.x / unit, plain.x)
        torch.testing.assert_close(fit.standard_errors / unit, plain.standard_errors)


@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
@pytest.mark.parametrize("floor", [0, 5, 1e9])
def test_rosenbrock_scaled_or_lifted(factor, floor):
    fit = least_squares(lambda x: factor * torch.cat([rosenbrock(x), x.new_tensor([floor])]), START)
    assert fit.success
    assert fit.x.tolist() == pytest.approx([1, 1], abs=1e-13)


class OpaqueExp(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.value = np.exp(x.detach().numpy())
        return torch.tensor(ctx.value)

    @staticmethod
    def backward(ctx, grad):
        return torch.tensor(grad.detach().numpy() * ctx.value)


def branching(p, t):
    p[1] *= -1
    out = torch.empty_like(t)
    out[:] = p[0] * (p[1] * t).exp() if p[1].item() < 9 else 0
    return out


@pytest.mark.parametrize("m", [10, 100])
@pytest.mark.parametrize(
    "model",
    [lambda p, t: p[0] * OpaqueExp.apply(-p[1] * t), branching],
    ids=["numpy backward", "branches and writes"],
)
def test_functions_that_vmap_cannot_trace(model, m):
    _, t, y = decay(m)
    fit = least_squares(lambda p: model(p, t) - y, ONES)
    assert fit.success
    assert fit.x.tolist() == pytest.approx(scipy_decay(t, y)[0], rel=1e-7)
    assert ONES.tolist() == [1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.3])
def test_gradients_of_the_fit(noise):
    t = torch.linspace(0, 2, 4, dtype=torch.float64)
    y = (3 * (-t).exp() + noise * (5 * t).cos()).requires_grad_()
    power = torch.ones((), dtype=torch.float64, requires_grad=True)

    def solve(y, power):
        def residuals(p, y):
            return p[0] * (-p[1] * t).exp() - y**power

        fit = least_squares(residuals, [3, 1], args=(y,))
        return torch.cat([fit.x, fit.cost[None]])

    assert torch.autograd.gradcheck(solve, (y, power))
    assert torch.autograd.gradgradcheck(solve, (y, power))


def test_a_fit_carries_gradients_only_when_it_can():
    _, t, y = decay()
    y.requires_grad_()
    residuals = Counted(lambda p: p[0] * (-p[1] * t).exp() - y)
    fit = least_squares(residuals, ONES)
    assert fit.x.requires_grad
    assert fit.nfev == residuals.calls
    assert y.grad is None
    assert least_squares(residuals, ONES, max_eval=fit.nfev - 1).nfev < fit.nfev
    assert not least_squares(residuals, ONES, max_iter=1).x.requires_grad
    with torch.no_grad():
        assert not least_squares(residuals, ONES).x.requires_grad
    with pytest.warns(UserWarning, match="no gradients"):
        fit = least_squares(lambda p: p[0] * OpaqueExp.apply(-p[1] * t) - y, ONES)
    assert not fit.x.requires_grad


def test_shapes_of_parameters_and_residuals():
    target = torch.tensor([[4.0, 1], [1, 3]], dtype=torch.float64)
    fit = least_squares(lambda x: x @ x - target, np.eye(2))
    torch.testing.assert_close(fit.x @ fit.x, target)
    assert fit.standard_errors.shape == (2, 2)
    assert fit.standard_errors.isnan().all()
    assert least_squares(lambda x: x**2 - 2, 1).x.item() == pytest.approx(2**0.5, rel=1e-15)


def test_far_more_parameters_than_residuals():
    a = torch.randn(3, 100_000, dtype=torch.float64)
    fit = least_squares(lambda x: (a @ x).tanh() - 0.3, a.new_zeros(100_000))
    assert fit.success
    assert fit.cost < 1e-26


def test_autocast_changes_nothing():
    residuals, _, _ = decay(dtype=torch.float32)
    with torch.autocast("cpu"):
        fit = least_squares(residuals, torch.ones(2))
    assert torch.equal(fit.x, least_squares(residuals, torch.ones(2)).x)


def test_float32_data_under_a_float64_start():
    residuals, t, y = decay(dtype=torch.float32)
    fit = least_squares(residuals, [1, 1])
    assert fit.success
    assert fit.x.tolist() == pytest.approx(scipy_decay(t, y)[0], rel=1e-5)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_works_where_gradients_are_off(mode):
    with mode():
        t = torch.linspace(0, 1, 9)
        fit = least_squares(lambda p, t: (p * t).exp() - (2 * t).exp(), torch.ones(()), args=(t,))
    assert fit.x.item() == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize(("m", "dtype"), [(30, torch.float64), (100_000, torch.float32)])
@pytest.mark.parametrize("join", [torch.add, torch.mul, lambda a, b: a])
def test_parameters_that_the_data_do_not_determine(join, m, dtype):
    residuals, t, y = decay(m, dtype)
    start = torch.tensor([1, 1, 0.7], dtype=dtype)
    fit = least_squares(lambda p: residuals([join(p[0], p[2]), p[1]]), start)
    x, errors = scipy_decay(t, y)
    assert fit.success
    assert "do not determine" in fit.message
    assert [join(fit.x[0], fit.x[2]).item(), fit.x[1].item()] == pytest.approx(x, rel=1e-5)
    assert fit.standard_errors[1].item() == pytest.approx(errors[1], rel=1e-4)
    assert fit.standard_errors[2] == math.inf


@pytest.mark.parametrize(
    ("residuals", "start", "answer"),
    [
        (lambda x: x.log(), 30, 1),  # the first full step leaves the domain
        (lambda x: (x - x.log()).sqrt(), 3, 1),
        (lambda x: (1 + x**2) ** 0.25, 100, 0),
        (lambda x: x.abs(), 1.3, 0),
        (lambda x: x**2 + 1, 2, 0),
        (lambda x: x**2 + 1, 0, 0),
        (lambda x: x**2, 1, 0),
        (lambda x: x.atan(), 50, 0),
        (lambda x: x - 1e12, 1e-30, 1e12),
    ],
)
def test_awkward_functions_of_one_variable(residuals, start, answer):
    fit = least_squares(residuals, start)
    assert fit.success
    assert fit.x.item() == pytest.approx(answer, abs=1e-12)


@pytest.mark.parametrize("options", [{}, {"tolerance_grad": 1e-9}])
def test_leaves_a_maximum_and_a_saddle(options):
    assert least_squares(lambda x: x.cos() + 2, 0, **options).fun.item() == pytest.approx(1)
    assert least_squares(lambda x: x[0] * x[1] - 3, [0, 0], **options).cost < 1e-18


def test_a_kink_is_no_success_and_no_worse_than_the_start():
    fit = least_squares(lambda x: (x - 0.1).abs() + 0.3 * x + 1, 1.3)
    assert not fit.success
    assert fit.x.item() == pytest.approx(0.1)


@pytest.mark.parametrize("centre", [15, 25, 500])
def test_a_peak_that_misses_the_data_is_found_or_reported(centre):
    t = torch.linspace(-3, 3, 40, dtype=torch.float64)
    y = 1 + (-(t**2)).exp()
    fit = least_squares(lambda p: p[0] + p[1] * (-((t - p[2]) ** 2)).exp() - y, [0, 1, centre])
    assert fit.success == (fit.cost < 1e-25)


@pytest.mark.slow
def test_a_minimum_at_infinity_is_no_success():
    assert least_squares(lambda x: (-x).exp() - 0.5, 1000).status is Status.SINGULAR
    assert least_squares(lambda x: (-x).exp() + 1, 0).status is Status.SINGULAR
    fit = least_squares(PROBLEMS["beale"].residuals, [-1e3, 1.001])
    assert fit.success == (fit.x.tolist() == pytest.approx([3, 0.5]))


def test_nan_at_the_start():
    fit = least_squares(lambda x: x.log(), [-1, 2])
    assert (fit.status, fit.x.tolist(), fit.nfev) == (Status.NOT_FINITE, [-1, 2], 1)


def test_a_function_that_turns_nan_leaves_the_last_good_point():
    good, _, _ = decay()
    residuals = Counted(lambda x: good(x) * (1 if residuals.calls <= 3 else math.nan))
    fit = least_squares(residuals, ONES)
    assert fit.status is Status.NOT_FINITE
    assert torch.equal(fit.x, least_squares(good, ONES, max_eval=3).x)


def test_a_derivative_of_the_wrong_sign_leaves_the_start():
    fit = least_squares(lambda x: rosenbrock(2 * x.detach() - x), START)
    assert (fit.status, fit.x.tolist()) == (Status.LINE_SEARCH_FAILED, START)


def test_starting_at_the_answer_is_harmless():
    assert least_squares(rosenbrock, ONES, max_iter=0).success
    residuals, _, _ = decay()
    first = least_squares(residuals, ONES)
    again = least_squares(residuals, first.x)
    assert again.success
    torch.testing.assert_close(again.x, first.x, rtol=1e-13, atol=0)


@pytest.mark.parametrize("budget", [1, 2, 3, None])
def test_evaluations_are_limited_and_counted(budget):
    residuals = Counted(rosenbrock)
    fit = least_squares(residuals, START, max_eval=budget)
    assert fit.nfev == residuals.calls == (budget or fit.nfev)
    assert fit.status is (Status.MAX_EVAL if budget else Status.CONVERGED)


def test_iterations_are_limited():
    fit = least_squares(PROBLEMS["wood"].residuals, PROBLEMS["wood"].start, max_iter=3)
    assert (fit.status, fit.nit, fit.success) == (Status.MAX_ITER, 3, False)


def test_given_tolerances_are_literal():
    residuals, _, _ = decay()
    full = least_squares(residuals, ONES)
    by_gradient = least_squares(residuals, ONES, tolerance_grad=1e-3)
    by_change = least_squares(residuals, ONES, tolerance_change=1e-3)
    assert by_gradient.success and by_change.success
    assert max(by_gradient.nit, by_change.nit) < full.nit
    assert (by_gradient.fun @ by_gradient.jac).abs().max() <= 1e-3
    assert (by_change.x - full.x).abs().max() <= 1.1e-3


def test_a_tolerance_beyond_float32_says_that_precision_is_the_limit():
    residuals, _, _ = decay(dtype=torch.float32)
    fit = least_squares(residuals, torch.ones(2), tolerance_grad=1e-12)
    assert fit.status is Status.PRECISION_LIMIT and "float64" in fit.message
    fit = least_squares(decay()[0], ONES, tolerance_grad=1e-30)
    assert fit.status is Status.PRECISION_LIMIT and "float64" not in fit.message


def test_a_parameter_with_little_slope_and_much_curvature_does_not_hold_up_the_rest():
    fit = least_squares(minpack.chebyquad, 10 * minpack.grid(6), max_iter=100)
    assert fit.success and fit.cost < 1e-28


@pytest.mark.parametrize(
    ("residuals", "start", "options", "error", "words"),
    [
        (rosenbrock, [], {}, ValueError, "at least one"),
        (rosenbrock, [1, math.nan], {}, ValueError, "NaN"),
        (rosenbrock, ONES.half(), {}, TypeError, "float32"),
        (rosenbrock, START, {"max_iter": -1}, ValueError, "max_iter"),
        (rosenbrock, START, {"max_eval": 0}, ValueError, "max_eval"),
        (rosenbrock, START, {"tolerance_grad": math.nan}, ValueError, "tolerance_grad"),
        (lambda x: [x[0], x[1]], START, {}, TypeError, "torch.stack"),
        (lambda x: x.detach(), START, {}, TypeError, "finite_differences"),
        (lambda x: torch.ones(2, requires_grad=True) * 2, START, {}, TypeError, "no path"),
        (lambda x: x[:0], START, {}, ValueError, "at least one"),
        (lambda x: x[x > 0] + 1, [1, 2], {}, ValueError, "same number"),
    ],
)
def test_bad_calls_are_explained(residuals, start, options, error, words):
    with pytest.raises(error, match=words):
        least_squares(residuals, start, **options)


def test_a_parameter_that_autograd_cannot_see_is_no_success():
    t = torch.linspace(0, 2, 20, dtype=torch.float64)
    fit = least_squares(lambda p: p[0] * torch.exp(-p[1].item() * t) - 3 * (-1.5 * t).exp(), [1, 1])
    assert fit.status is Status.LINE_SEARCH_FAILED and "autograd" in fit.message


def test_a_derivative_that_is_nan_is_mended():
    t = torch.linspace(0, 10, 60, dtype=torch.float64)

    def residuals(p):
        return torch.exp(-((t / p[0]) ** p[1])) - torch.exp(-((t / 4) ** 0.8))

    for function in residuals, finite_differences(residuals):
        fit = least_squares(function, [3, 1])
        assert fit.success and fit.x.tolist() == pytest.approx([4, 0.8])
    assert least_squares(lambda x: x.sqrt() - 1, 0).x.item() == pytest.approx(1)


DOSES = torch.tensor([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30], dtype=torch.float64)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    ("model", "answer"),
    [
        (lambda a, b: 100 / (1 + (DOSES / a) ** b), [0.8, 0.7]),
        (lambda a, b: 1 / (1 + torch.exp(a * (100 * DOSES - b))), [0.5, 2]),
    ],
    ids=["zero dose", "overflow"],
)
def test_finite_residuals_with_nan_in_the_jacobian(model, answer, batched):
    start = torch.ones((3,) * batched + (2,), dtype=torch.float64)
    fit = least_squares(
        lambda p: model(p[..., :1], p[..., 1:]) - model(*answer), start, batched=batched
    )
    assert torch.as_tensor(fit.success).all() and fit.jac.isfinite().all()
    torch.testing.assert_close(fit.x, start.new_tensor(answer).expand_as(start))


def slow_decay(p):
    t = torch.linspace(1, 200, 20, dtype=torch.float64)
    return p[0] * (-p[1] * t).exp() + p[2] - (1 - 0.06 * (-0.025 * t).exp())


@pytest.mark.parametrize(
    ("residuals", "start"),
    [(slow_decay, [1, 1, 1]), (PROBLEMS["powell_badly_scaled"].residuals, [0, 100])],
)
def test_a_plateau_is_no_success(residuals, start):
    fit = least_squares(residuals, start)
    assert fit.success == (fit.cost < 1e-20)


def test_a_run_to_infinity_is_no_success_even_at_zero_cost():
    fit = least_squares(lambda p: p[0] * DOSES / (p[1] + DOSES) - 2 * DOSES, [1, 1])
    assert fit.status is Status.SINGULAR and fit.cost < 1e-20


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_rounding_in_large_constants_is_no_failure(noise):
    points = 1000 * torch.rand(20, 30)
    moved = points + 0.01 + noise * torch.randn_like(points)
    fits = least_squares(lambda x, a, b: a + x - b, [0], args=(points, moved), batched=True)
    assert fits.success.all()
    torch.testing.assert_close(fits.x[:, 0], (moved - points).mean(1), rtol=0, atol=3e-5)


def test_a_multiple_root_ends_promptly():
    fit = least_squares(lambda x: torch.stack([x[0] ** 3, x[1] ** 2, x[2] - 1]), [1, 2, 3])
    assert fit.success and fit.cost == 0 and fit.nfev < 100


def test_numpy_data_is_explained():
    t = np.arange(5.0)
    with pytest.raises(RuntimeError, match=r"torch\.as_tensor"):
        least_squares(lambda p: p[0] * t - 2 * t, [1.0])


def test_too_large_a_problem_raises_before_any_jacobian():
    residuals = Counted(lambda p: p.repeat(10).exp() - 2)
    with pytest.raises(ValueError, match=r"GB.*minimize.*max_memory"):
        least_squares(residuals, torch.zeros(10**5))
    assert residuals.calls == 1
    with pytest.raises(ValueError, match="max_memory"):
        least_squares(rosenbrock, START, max_memory=10)
    assert least_squares(rosenbrock, START, max_memory=math.inf).success


def test_data_of_another_dtype_than_the_start_gets_its_remedy():
    data = torch.ones(3, 2, dtype=torch.float32)
    with pytest.raises(RuntimeError, match="Give x0 as a tensor"):
        least_squares(lambda p: data @ p - 1, [0, 0])
