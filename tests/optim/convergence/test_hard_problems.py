"""`minimize` on problems that invite a false success, a false failure or an endless run.

The named problems are CUTEst's, written from their published formulas.
"""

import math
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import torch
from pytest import approx
from torch.nn.functional import softplus

from torchopt_ext import BFGS, LBFGS, Status, minimize
from torchopt_ext.problems import PROBLEMS

rng = np.random.default_rng


def test_lsc2ls_is_no_success_above_its_infimum():
    """The best circle through six points has an infinite radius."""
    x, y = torch.tensor([[36.0, 36, 19, 18, 33, 26], [14, 10, 28, 31, 18, 26]]).double()
    result = minimize(lambda p: ((p[0] - x).hypot(p[1] - y) - p[2]).square().sum(), [98, 36, 270])
    assert result.status is Status.SINGULAR or result.fun < 13.34


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_a_separable_logistic_regression_is_no_success(method):
    data = torch.as_tensor(rng(0).normal(size=(40, 3)))
    margins = data[:, :1].sign() * data
    result = minimize(lambda w: 1 + softplus(-margins @ w).mean(), [0] * 3, method=method)
    assert result.status is Status.SINGULAR


@pytest.mark.parametrize("method", ["cg", "lbfgs", "bfgs", "newton", "newton-cg"])
def test_float32_data_with_a_list_for_a_start_is_success(method):
    x = torch.linspace(0, 4, 50)
    y = 3 * (-1.5 * x).exp() + torch.as_tensor(rng(0).normal(0, 0.05, 50), dtype=torch.float32)
    right, _ = scipy.optimize.curve_fit(lambda x, a, b: a * np.exp(-b * x), x.numpy(), y.numpy())
    result = minimize(
        lambda p: (p[0] * (-p[1] * x).exp() - y).square().sum(), [1.0, 1.0], method=method
    )
    assert result.success and "float32" in result.message
    assert result.x.tolist() == approx(right, rel=1e-4)


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_himmelbb_whose_minima_are_whole_lines_is_success(method):
    def f(v):
        x, y = v
        return (x * y * (1 - x) * (1 - y - x * (1 - x) ** 5)) ** 2

    result = minimize(f, [-1.2, 1], method=method, max_eval=200)
    assert result.success and result.fun < 1e-20


def peak_misfit(height, centre, width):
    t = torch.linspace(400, 700, 100)
    peak = height * (-(((t - centre) / width) ** 2)).exp()
    return (peak - (-(((t - 550) / 10) ** 2)).exp()).square().sum()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "newton"])
@pytest.mark.parametrize("start", [[1, 450, 5], [-1, 660, 8]])
def test_a_peak_that_misses_the_data_is_widened_until_it_finds_them(method, start):
    result = minimize(lambda p: peak_misfit(*p), torch.tensor(start).float(), method=method)
    assert result.success and result.fun < 1e-9


def test_a_peak_of_fixed_width_that_misses_the_data_is_no_success():
    result = minimize(lambda p: peak_misfit(*p, 5), torch.tensor([1.0, 420]))
    assert result.status is Status.SINGULAR


@pytest.mark.parametrize(
    ("f", "start", "minimum"),
    [
        (lambda x: 1 + x.prod() ** 2, [0, 2], 1),
        (lambda x: 1 + (x[0] - 1) ** 2, [0.5, 2], 1),
        (lambda x: 1 + (x @ x - 1) ** 2, [0.5, 2], 1),
        (lambda x: (x - 1000).relu().sum(), [0, 0], 0),
    ],
    ids=["factor of zero", "unused", "ring", "distant hinge"],
)
def test_a_flat_minimum_is_success(f, start, minimum):
    result = minimize(f, start)
    assert result.success and result.fun.item() == approx(minimum, abs=1e-14)


def well(x):
    return -(-x.square().sum()).exp()


@pytest.mark.parametrize("lower", [None, -200])
def test_a_tail_that_has_underflowed_is_no_success(lower):
    assert minimize(well, [100, 100], lower=lower).status is Status.SINGULAR


def test_a_well_within_a_walk_of_its_underflowed_tail_is_found():
    result = minimize(well, torch.tensor([8.0, 8.0]))
    assert result.success and result.fun == -1


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_peanos_saddle_which_rises_along_every_line_is_left(method):
    def f(x):
        return (x[1] - x[0] ** 2) * (x[1] - 2 * x[0] ** 2)

    result = minimize(f, [0, 1], method=method, max_iter=10)
    assert not result.success and result.fun < 0


@pytest.mark.slow
def test_denschnd_stops_at_its_singular_minimum():
    def f(v):
        x, y, z = v
        terms = x**2 + y**3 - z**4, 2 * x * y * z, 2 * x * y - 3 * y * z + x * z
        return torch.stack(terms).square().sum()

    result = minimize(f, [10] * 3, max_eval=1500)
    assert result.success and result.fun < 1e-20


def lasso(unknowns):
    """The loss, and its minimum from SciPy on the smooth problem in w = plus - minus."""
    data = rng(0).normal(size=(80, 100)) + rng(1).normal(size=(80, 1))
    data, y = data[:, :unknowns], data[:, :5] @ [3, -2, 1, 4, -1] + rng(2).normal(0, 0.5, 80)
    both = np.hstack([data, -data])

    def smooth(v):
        error = both @ v - y
        return error @ error / 160 + 0.05 * v.sum(), error @ both / 80 + 0.05

    start, bounds = np.zeros(2 * unknowns), scipy.optimize.Bounds(0)
    best = scipy.optimize.minimize(smooth, start, jac=True, bounds=bounds, tol=1e-12).fun
    a, b = torch.as_tensor(data), torch.as_tensor(y)
    return (lambda w: (a @ w - b).square().mean() / 2 + 0.05 * w.abs().sum()), best


@pytest.mark.slow
@pytest.mark.parametrize(("method", "unknowns"), [("lbfgs", 100), ("cg", 10)])
def test_a_lasso_stops_at_its_kinks(method, unknowns):
    f, best = lasso(unknowns)
    result = minimize(f, np.zeros(unknowns), method=method, max_eval=1700)
    assert result.status is Status.LINE_SEARCH_FAILED
    assert result.fun.item() == approx(best, rel=1e-3)


def test_a_start_at_a_bounded_optimum_takes_one_call():
    result = minimize(lambda x: (x + 1).square().sum(), [0] * 10, lower=0)
    assert (result.success, result.nfev, result.fun) == (True, 1, 10)


def test_weeds_does_not_crawl_along_its_bounds():
    y = [5.308, 7.24, 9.638, 12.866, 17.069, 23.192, 31.443, 38.558, 50.156, 62.948, 75.995, 91.972]
    y, t = torch.tensor(y, dtype=torch.float64), torch.arange(1, 13, dtype=torch.float64)

    def f(b):
        return (b[0] / (1 + b[1] * (-b[2] * t).exp()) - y).square().sum()

    result = minimize(f, [1] * 3, lower=0, upper=[math.inf, math.inf, 3], max_eval=300)
    assert result.success and result.fun.item() == approx(2.587277)


def test_yatp2cls_does_not_leap_into_another_basin():
    def f(v):
        x, y, z = v[:25].view(5, 5), v[25:30], v[30:]
        cells = x - (y[:, None] + z) * (1 + x.cos()) - 1
        rows, columns = (x + x.sin()).sum(1) - 1, x.sum(1) + x.sin().sum(0) - 1
        return torch.cat([cells.flatten(), rows, columns]).square().sum()

    result = minimize(f, [10] * 25 + [0] * 10, max_eval=100)
    assert result.success and result.fun < 1e-20


def test_a_gaussian_process_is_fitted_in_float32():
    """Its matrix may stop being definite at a trial point, where a library raises its own error."""
    inputs = torch.as_tensor(rng(0).random((40, 3)))
    y = (6 * inputs[:, 0]).sin() + inputs[:, 1]
    y = ((y - y.mean()) / y.std()).float()

    def f(p):
        lengths, height, noise = softplus(p).split([3, 1, 1])
        z = inputs.float() / lengths
        kernel = height * (-(z[:, None] - z).square().sum(-1) / 2).exp()
        factor, failed = torch.linalg.cholesky_ex(kernel + (noise + 1e-4) * torch.eye(40))
        if failed:
            raise RuntimeError("Matrix not positive definite")
        return y @ torch.cholesky_solve(y[:, None], factor)[:, 0] / 2 + factor.diag().log().sum()

    assert minimize(f, torch.zeros(5)).fun < -129


def test_a_functions_own_error_at_a_trial_point_shortens_the_step():
    raised = []

    def f(x):
        if x <= 0:
            raised.append(x.item())
            raise RuntimeError("out of my domain")
        return x - x.log()

    assert minimize(f, 3.0, method="newton").x.item() == approx(1)
    assert raised[0] == approx(-3)  # the full Newton step


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_few_calls_come_after_the_final_value(method):
    def share_after(problem):
        result = minimize(problem.f, problem.x0(), method=method, history=True)
        final = approx(result.fun.item(), rel=1e-10, abs=1e-10)
        return 1 - next(each.nfev for each in result.history if each.fun == final) / result.nfev

    assert np.median([share_after(problem) for problem in PROBLEMS.values()]) <= 1 / 4


@pytest.mark.slow
def test_minimize_loads_no_compiler_and_leaves_distributions_checked():
    """Each happens once in a process, hence the fresh interpreter."""
    code = """
import sys, torch, torchopt_ext
for method in ("lbfgs", "newton", "newton-cg"):
    torchopt_ext.minimize(lambda x: (x - 1).cosh().sum(), [0.0] * 5, method=method)
print(*{"torch._dynamo", "sympy"} & sys.modules.keys(), end="")
torch.distributions.Normal(0.0, -1.0)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert "ValueError: Expected parameter scale" in done.stderr
    if done.stdout and vmap_loads_the_compiler():
        pytest.skip("torch.vmap itself imports the compiler in this torch, as in 2.7")
    assert not done.stdout


def vmap_loads_the_compiler():
    code = """
import sys, torch
torch.vmap(torch.sin)(torch.ones(2))
print("torch._dynamo" in sys.modules)
"""
    return subprocess.check_output([sys.executable, "-c", code], timeout=120).strip() == b"True"


def never_called(x):
    pytest.fail("the size must be checked before any call")


@pytest.mark.parametrize(
    ("method", "options", "remedy"),
    [
        ("lbfgs", {"history_size": 10**7}, "history_size.*max_memory"),
        ("lbfgs", {"max_memory": 1e6}, "history_size.*max_memory"),
        ("bfgs", {}, "LBFGS.*max_parameters"),
        ("newton", {}, "NewtonCG.*max_parameters"),
    ],
)
def test_too_large_a_problem_is_an_error_that_names_the_memory(method, options, remedy):
    with pytest.raises(ValueError, match=f"GB of memory.*{remedy}"):
        minimize(never_called, torch.zeros(10**5), method=method, **options)


@pytest.mark.parametrize(("cls", "limit"), [(LBFGS, "max_memory"), (BFGS, "max_parameters")])
def test_an_optimizers_size_limit_can_be_raised(cls, limit):
    x = torch.ones(10, requires_grad=True)
    with pytest.raises(ValueError, match=limit):
        cls([x], **{limit: 9}).step(lambda: x @ x)
    assert x.tolist() == [1] * 10
    cls([x], **{limit: 10**6}).step(lambda: x @ x)
    assert x.abs().max() < 1e-6


@pytest.mark.parametrize("use", [lambda y: y, torch.from_numpy], ids=["as tensor", "as array"])
def test_numpy_args_serve_as_tensors_or_as_arrays(use):
    args = np.array([1.0, 2.0]), np.array([1, 0])
    result = minimize(lambda p, y, order: (p[order] - use(y)).square().sum(), [0, 0], args=args)
    assert result.x.tolist() == approx([2, 1])


def test_numpy_data_in_the_function_gets_its_remedy():
    data = np.arange(5.0)
    with pytest.raises((RuntimeError, TypeError), match=r"torch\.as_tensor"):
        minimize(lambda p: ((p[0] * data - 2 * data) ** 2).sum(), [1.0])
