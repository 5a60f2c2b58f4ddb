import numpy as np
import pytest
import torch
from pytest import approx

from reference import nist
from tests.optim.running import rosenbrock
from torchopt_ext import Status, minimize
from torchopt_ext.problems import PROBLEMS

METHODS = ["gd", "cg", "newton", "newton-cg", "lbfgs", "bfgs"]
every_method = pytest.mark.parametrize("method", METHODS)


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_method_on_every_problem_is_right_or_says_that_it_is_not(name, method):
    problem, has_curvature = PROBLEMS[name], method not in ("gd", "cg")
    result = minimize(
        problem.f, problem.x0(), method=method, max_iter=400 if has_curvature else 100
    )
    assert result.fun == problem.f(result.x) < problem.f(problem.x0())
    assert result.success or not has_curvature
    if result.success:
        assert any(result.fun == approx(value, rel=1e-9, abs=1e-18) for value in problem.minima)


@pytest.mark.slow
def test_newton_gets_six_certified_digits_on_most_of_nist(reference_data):
    digits = [
        nist.digits(minimize(fit.f, start, method="newton", max_iter=500).x, fit.certified)
        for fit in nist.load_all(reference_data / "nist")
        for start in fit.starts
    ]
    assert sum(count >= 6 for count in digits) >= 34


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 1])
def test_newtons_finish_does_not_begin_far_from_the_minimum(reference_data, start):
    fit = nist.load(reference_data / "nist", "Hahn1")
    result = minimize(fit.f, fit.starts[start], max_iter=1500)
    assert result.success and nist.digits(result.x, fit.certified) >= 6


@pytest.mark.slow
@pytest.mark.parametrize(("name", "start"), [("BoxBOD", 1), ("MGH10", 0)])
def test_a_plateau_or_a_collapsed_parameter_is_no_success(reference_data, name, start):
    fit = nist.load(reference_data / "nist", name)
    result = minimize(fit.f, fit.starts[start], max_iter=1500)
    assert not result.success or nist.digits(result.x, fit.certified) >= 6


@every_method
@pytest.mark.parametrize("start", [0.0, 0.1])
def test_a_maximum_does_not_pass_for_a_minimum(method, start):
    result = minimize(torch.cos, start, method=method)
    assert result.success
    assert result.fun == approx(-1, abs=1e-15)


@every_method
def test_a_saddle_does_not_pass_for_a_minimum(method):
    result = minimize(PROBLEMS["double_well"].f, [0, 1], method=method)
    assert result.success
    assert result.fun == approx(-0.25)


@pytest.mark.slow
@every_method
@pytest.mark.parametrize(
    ("f", "start"),
    [(lambda x: x**3, 0), (lambda x: x**3, 1), (lambda x: -(x**4), 0), (lambda x: 1 * x, 0)],
)
def test_no_minimum_is_no_success(method, f, start):
    assert not minimize(f, start, method=method, max_iter=300).success


@every_method
def test_float32_ends_saying_that_precision_is_the_limit(method):
    result = minimize(rosenbrock, torch.tensor([-1.2, 1]), method=method)
    assert result.x.dtype == result.fun.dtype == torch.float32
    assert result.x.tolist() == approx([1, 1], abs=1e-3 if method == "gd" else 1e-4)
    assert "precision" in result.message


@every_method
def test_history_callback_and_counts(method, capsys):
    calls, seen = [], []
    result = minimize(
        lambda x: calls.append(1) or rosenbrock(x),
        np.array([-1.2, 1]),
        method=method,
        max_iter=5,
        history=True,
        callback=seen.append,
        progress=True,
    )
    assert (result.status, result.nit, result.nfev) == (Status.MAX_ITER, 5, len(calls))
    assert result.history[0].x.tolist() == [-1.2, 1]
    assert list(result.history[1:]) == seen
    assert [it.fun for it in result.history] == [rosenbrock(it.x).item() for it in result.history]
    torch.testing.assert_close(result.jac, torch.func.grad(rosenbrock)(result.x))
    assert "5/5" in capsys.readouterr().err


def test_a_callback_can_stop_the_run():
    result = minimize(rosenbrock, [-1.2, 1], callback=lambda iterate: iterate.fun < 1)
    assert result.status is Status.STOPPED
    assert 0.1 < result.fun < 1


def test_shapes_args_bounds_and_maximize(device):
    target = torch.tensor([[1.0, -2], [3, 4]], device=device, requires_grad=True)
    x0 = torch.zeros(2, 2, device=device)
    with torch.no_grad(), torch.device("meta"):
        result = minimize(
            lambda x, t: 7 - (x - t).square().sum(),
            x0,
            args=(target,),
            lower=0,
            upper=[9, 3],
            maximize=True,
        )
    torch.testing.assert_close(result.x.cpu(), torch.tensor([[1.0, 0], [3, 3]]))
    assert result.success and result.fun.item() == approx(2)
    assert not x0.any() and target.grad is None


def test_it_works_under_inference_mode():
    with torch.inference_mode():
        assert minimize(rosenbrock, torch.zeros(2), method="newton").success


def test_a_start_outside_the_domain_is_a_status():
    result = minimize(torch.log, -1.0)
    assert (result.status, result.x.item()) == (Status.NOT_FINITE, -1)


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (rosenbrock, {"method": "powell"}, "'lbfgs'"),
        (rosenbrock, {"method": "newton", "lower": 0}, "lbfgs"),
        (rosenbrock, {"max_iter": 0}, "max_iter"),
        (rosenbrock, {"gtol": 1}, "gtol"),
        (torch.square, {}, "one real number"),
        (lambda x: rosenbrock(x).item(), {}, "finite-difference"),
    ],
)
def test_a_malformed_call_is_explained(f, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(f, [0, 0], **options)


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("start", [1e5, 1e6])
def test_a_far_start_does_not_loosen_the_tolerance(method, start):
    result = minimize(lambda x: (x - 1) ** 4 + (x - 1) ** 2, torch.tensor(start), method=method)
    assert result.success
    assert result.x.item() == approx(1, abs=1e-6)


@every_method
def test_the_floor_of_a_narrow_valley_is_no_minimum(method):
    t = 1.7e9 + 60 * torch.arange(100, dtype=torch.float64)
    y = 20 + 1e-3 * (t - 1.7e9)
    result = minimize(
        lambda p: (p[0] * t + p[1] - y).square().mean(), [0, 0], method=method, max_iter=500
    )
    assert result.success or method == "gd"
    assert not result.success or result.x[0].item() == approx(1e-3, rel=1e-6)


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("width", [1, 5])
def test_starting_at_an_answer_of_zero(method, dtype, width):
    for _ in range(3):
        data = torch.randn(100, width, dtype=dtype)
        data -= data.mean(0)
        result = minimize(
            lambda w, d: (d - w).square().mean(), data[0] * 0, args=(data,), method=method
        )
        assert result.success
        assert result.x.abs().max() < 10 * torch.finfo(dtype).eps


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize(("scale", "shift"), [(1e-25, 0), (1e20, 0), (1, 1e6)])
def test_float32_at_extreme_scales(method, scale, shift):
    result = minimize(
        lambda x: scale * rosenbrock(x) + shift, torch.tensor([-1.2, 1]), method=method
    )
    assert result.x.tolist() == approx([1, 1], abs=1e-3)


@every_method
def test_a_saddle_with_no_curvature_at_all(method):
    assert minimize(lambda x: (x.prod() - 1) ** 2, [0, 0, 0], method=method).fun < 1e-20


def test_an_infinite_slope_at_a_bound():
    result = minimize(lambda x: x[0].sqrt() + (x[1] - 3) ** 2, [0.5, 0.9], lower=0)
    assert result.success
    assert result.x.tolist() == approx([0, 3])


@every_method
def test_a_distribution_that_refuses_a_trial_point(method):
    data = 0.01 * torch.randn(50, dtype=torch.float64)
    result = minimize(
        lambda s: -torch.distributions.Normal(0, s).log_prob(data).sum(), 0.5, method=method
    )
    assert result.x.item() == approx(data.square().mean().sqrt().item(), rel=1e-10)


def test_a_function_that_only_seems_to_depend_on_x():
    layer = torch.nn.Linear(2, 1)
    with pytest.raises(TypeError, match="trace back to x"):
        minimize(lambda x: layer(x.detach()).square().sum(), torch.ones(2))


@every_method
def test_a_variable_that_autograd_cannot_see_is_no_success(method):
    result = minimize(lambda x: (x[0] - 1) ** 2 + (x[1].item() - 0.7) ** 2, [0, 0], method=method)
    assert result.status is Status.LINE_SEARCH_FAILED


def test_running_off_along_a_flat_valley_is_no_success():
    t = torch.linspace(0, 10, 60, dtype=torch.float64)

    def peak(height, centre, width):
        return height * torch.exp(-(((t - centre) / width) ** 2) / 2)

    result = minimize(
        lambda p: (peak(*p) - peak(2, 5, 0.7)).square().sum(), [1, 1, 1], method="newton"
    )
    assert not result.success or result.fun < 1e-20


def test_scipys_habits_get_their_remedy():
    with pytest.raises(TypeError, match="lower"):
        minimize(rosenbrock, [0, 0], bounds=[(0, 1), (0, 1)])
    with pytest.raises(RuntimeError, match="Give x0 as a tensor"):
        minimize(lambda x: x @ torch.eye(2) @ x, [1, 1])


@every_method
def test_a_plateau_is_no_success_unless_the_loss_is_zero_there(method):
    assert minimize(lambda x: 1 - torch.exp(-x * x), 50.0, method=method).status is Status.SINGULAR
    assert minimize(lambda x: x.relu() ** 2, -50.0, method=method).success
