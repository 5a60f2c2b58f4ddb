import pytest
import torch
from scipy import optimize

from torchopt_ext.problems import PROBLEMS

every_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)

# As Moré, Garbow and Hillstrom print them, cut off after six digits.
PUBLISHED = {
    "freudenstein_roth": 48.9842,
    "jennrich_sampson": 124.362,
    "bard": 8.21487e-3,
    "gaussian": 1.12793e-8,
    "kowalik_osborne": 3.07505e-4,
    "brown_dennis": 85822.2,
    "biggs_exp6": 5.65565e-3,
    "watson": 2.28767e-3,
    "penalty_1": 2.24997e-5,
}


def vector(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.slow
@every_problem
def test_scipy_ends_at_a_listed_minimum(problem):
    if problem.residuals:
        tolerances = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
        x = optimize.least_squares(
            lambda x: problem.residuals(vector(x)).numpy(), problem.start, method="lm", **tolerances
        ).x
    else:
        x = optimize.fmin(
            lambda x: problem.f(vector(x)).item(), problem.start, xtol=1e-9, ftol=1e-14, disp=False
        )
    value = problem.f(vector(x)).item()
    assert any(value == pytest.approx(known, rel=1e-9, abs=1e-16) for known in problem.minima)


@pytest.mark.parametrize("name", [name for name, p in PROBLEMS.items() if p.minimizers])
def test_minimizers_attain_the_lowest_minimum(name):
    problem = PROBLEMS[name]
    assert problem.minima[0] == min(problem.minima)
    for x in map(vector, problem.minimizers):
        assert problem.f(x).item() == pytest.approx(problem.minima[0], rel=1e-11, abs=1e-20)
        # The gradient is no more than rounding the minimizer to twelve digits explains.
        hessian = torch.autograd.functional.hessian(problem.f, x)
        assert torch.func.grad(problem.f)(x).norm() <= 1e-11 * (hessian.abs() @ x.abs()).norm()


@pytest.mark.parametrize("name", PUBLISHED)
def test_minima_are_the_published_ones(name):
    assert PROBLEMS[name].minima[-1] == pytest.approx(PUBLISHED[name], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("rosenbrock", 24.2),
        ("freudenstein_roth", 400.5),
        ("beale", 14.203125),
        ("helical_valley", 2500),
        ("powell_singular", 215),
        ("wood", 19192),
        ("watson", 30),
        ("extended_rosenbrock", 121),
        ("variably_dimensioned", 3.85 + 38.5**2 + 38.5**4),
        ("brown_almost_linear", 9 * 5.5**2 + (1 - 0.5**10) ** 2),
        ("broyden_tridiagonal", 21),
    ],
)
def test_value_at_the_start(name, value):
    assert PROBLEMS[name].f(PROBLEMS[name].x0()).item() == pytest.approx(value, rel=1e-14)


@every_problem
def test_follows_dtype_and_device(problem, device):
    with torch.device("meta"):
        x = problem.x0(torch.float32, device)
        value = problem.f(x)
        hessian = torch.autograd.functional.hessian(problem.f, x)
    assert (value.shape, value.dtype, value.device) == ((), x.dtype, x.device)
    assert value.item() == pytest.approx(problem.f(problem.x0()).item(), rel=1e-3)
    assert hessian.isfinite().all()


@every_problem
def test_problems_in_the_plane_have_a_window_round_the_start_and_a_minimizer(problem):
    assert (problem.window is not None) == (len(problem.start) == 2)
    if problem.window:
        for point in problem.start, problem.minimizers[0]:
            assert all(a < x < b for x, (a, b) in zip(point, problem.window, strict=True))


@pytest.mark.parametrize("x", [(1, 2, 1), (-1, 0, -1), (1, 1, 1)])
def test_log_det_is_not_finite_outside_its_domain(x):
    assert not PROBLEMS["log_det"].f(vector(x)).isfinite()
