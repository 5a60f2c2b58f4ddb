"""What the driver does round the test of a minimum: it steps aside, hands over, and stops."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from torch.nn.functional import softplus

from tests.minima.cases import distances
from tests.optim.running import Run, every_class
from torchopt_ext import Newton, Status, minimize
from torchopt_ext.optim.search import driver
from torchopt_ext.problems import PROBLEMS

rng = np.random.default_rng
shifts = st.sampled_from([0, 1, -5, 1000])


@settings(max_examples=12)
@given(st.floats(-100, 100), st.sampled_from([1, 2, 3]), shifts)
def test_the_floor_of_any_hinge_is_a_minimum(knee, order, shift):
    result = minimize(lambda x: (x - knee).relu() ** order + shift, knee + 2)
    assert result.success and result.x < knee + 1e-3


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sampled_from([torch.exp, softplus, torch.sigmoid]), st.floats(0.1, 10), shifts)
def test_no_tail_is_a_minimum(tail, rate, shift):
    assert minimize(lambda x: tail(-rate * x) + shift, 0.0).status is Status.SINGULAR


@pytest.mark.parametrize("count", [1, 100, 3000])
def test_a_tail_that_torch_cuts_off_is_no_minimum(count):
    assert minimize(lambda z: count * (softplus(z) - z) + 1, 0.0).status is Status.SINGULAR


def test_a_variance_that_collapses_on_equal_data_is_no_minimum():
    y = torch.full((3,), 3.0, dtype=torch.float64)
    result = minimize(lambda p: (p[1].log() + ((y - p[0]) / p[1]) ** 2 / 2).sum(), [0.5, 1])
    assert not result.success


@pytest.mark.parametrize("shift", [0, 1])
def test_a_floor_is_known_by_the_wall_that_the_run_came_down(shift):
    """The bump is so narrow, and left so far behind, that no rung of the probe meets it."""
    result = minimize(lambda x: (1e-3 - (x - 7.3).abs()).relu() ** 2 * 1e6 + shift, 7.3004)
    assert result.success and result.fun == shift


def test_a_term_that_an_exact_fit_can_spare_may_die_out():
    t = torch.linspace(0, 4, 30, dtype=torch.float64)

    def misfit(p):
        model = p[0] * (-p[1] * t).exp() + p[2] * (-p[3] * t).exp()
        return (model - 3 * (-1.5 * t).exp()).square().sum()

    for shift in (0, 1):
        result = minimize(lambda p, c=shift: misfit(p) + c, [1, 2, 0.1, 10])
        assert result.success and misfit(result.x) < 1e-14


@pytest.mark.parametrize("seed", range(4))
def test_a_float32_likelihood_far_from_its_start_is_success(seed):
    peak = (-2 * torch.linspace(-3, 3, 30) ** 2).exp()
    shapes = torch.stack([peak / peak.sum(), torch.full((30,), 1 / 30)], 1)
    counts = torch.as_tensor(rng(seed).poisson(shapes @ torch.tensor([1e3, 9e3]))).float()
    result = minimize(
        lambda p: (shapes @ p - counts * (shapes @ p).log()).sum(), torch.ones(2), lower=0
    )
    right = torch.full((2,), 5e3)
    for _ in range(300):  # expectation-maximisation
        right = right * (counts / (shapes @ right) @ shapes)
    assert result.success and result.x.tolist() == approx(right.tolist(), rel=1e-2)


@every_class
def test_a_start_where_a_norm_has_no_gradient_is_left(cls):
    run = Run(cls, lambda x: distances(x).square().sum(), [0, 0], max_iter=200)
    assert run.step() == approx([3, 4])
    assert run.report.status is Status.CONVERGED


def test_a_start_without_a_second_derivative_is_left():
    result = minimize(lambda x: x.abs() ** 1.5 - 3 * x, 0.0, method="newton")
    assert result.success and result.x.item() == approx(4)


def test_a_step_aside_stays_within_the_bounds():
    visited = []

    def f(x):
        visited.append(x.detach().clone())
        return (x.square().sum().sqrt() - 2) ** 2

    result = minimize(f, [0, 0], upper=0)
    assert result.success and result.x.norm().item() == approx(2)
    assert torch.stack(visited).max() == 0


def test_a_gradient_that_is_nowhere_finite_leaves_the_start_alone():
    result = minimize(lambda x: (x - x.detach()).abs().sqrt().sum(), [0.3, 0.7])
    assert (result.status, result.x.tolist(), result.nfev) == (Status.NOT_FINITE, [0.3, 0.7], 3)


def cyclic_cubics(x):
    return (x**3 - x.roll(-1) * x.roll(-2)).square().sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "start", "method"),
    [
        (PROBLEMS["powell_badly_scaled"].f, [0, 1], "gd"),
        (cyclic_cubics, 0.3 * rng(0).normal(size=100), "lbfgs"),
    ],
    ids=["Powell's badly scaled", "cyclic cubics"],
)
def test_a_slow_solve_is_finished_by_newtons_steps(f, start, method):
    result = minimize(f, start, method=method, max_iter=1200)
    assert result.success and result.fun < 1e-25


@pytest.mark.slow
def test_a_valley_that_leads_to_infinity_is_not_followed_for_the_whole_budget():
    result = minimize(PROBLEMS["powell_badly_scaled"].f, [0, 100], method="newton")
    assert result.status is Status.SINGULAR and result.nit < 1100


@pytest.mark.slow
def test_a_smooth_run_goes_on_while_it_gains(monkeypatch):
    """Newton's step on an estimated Hessian may well fail, as on a sum of many likelihoods."""
    monkeypatch.setattr(driver, "polish", lambda *_, **__: None)
    curvatures = torch.logspace(-4.5, 0, 1200, dtype=torch.float64)

    def f(x):
        return 1e4 + (curvatures * (x - 1).square()).sum()

    result = minimize(f, np.zeros(1200), history_size=3, max_iter=700)
    assert result.status is Status.MAX_ITER


@given(
    st.sampled_from([torch.abs, torch.sign, torch.log, torch.tan, torch.reciprocal, torch.sqrt]),
    st.sampled_from(["gd", "cg", "newton", "newton-cg", "lbfgs", "bfgs"]),
    st.lists(st.sampled_from([0.0, -1.0, 1e-30, 3.0, 1e30]), min_size=1, max_size=2),
)
@pytest.mark.slow
def test_max_iter_bounds_the_calls_whatever_the_function(f, method, start):
    result = minimize(lambda x: f(x).sum(), start, method=method, max_iter=5, max_eval=5000)
    assert result.nit <= 5 and result.status is not Status.MAX_EVAL


def test_the_probe_leaves_the_parameters_bit_for_bit():
    run = Run(Newton, lambda x: (x[0] - 1).relu() ** 2 + 1, [0.1 + 0.2, 1 / 3])
    assert run.step() == [0.1 + 0.2, 1 / 3]
    assert (run.report.status, run.report.iterations) == (Status.CONVERGED, 0)
    assert max(x[0] for x in run.visited) > 1


def test_a_released_verdict_of_singular_is_tested_again():
    run = Run(Newton, lambda x: (x - 1).relu() ** 2 + 1, 0.5)
    run.step()
    saved = copy.deepcopy(run.optimizer.state_dict())
    saved["state"][0]["verdict"] = int(Status.SINGULAR)
    for version, status in ((2, Status.SINGULAR), (1, Status.CONVERGED)):
        saved["param_groups"][0]["format_version"] = version
        run.optimizer.load_state_dict(saved)
        run.step()
        assert run.report.status is status


def test_bounds_with_none_and_big_endian_arrays():
    start, target, upper = (np.array(v, ">f8") for v in ([1, 1], [-2, -3], [5, 5]))
    result = minimize(
        lambda x, t: (x - t).square().sum(), start, args=(target,), lower=[0, None], upper=upper
    )
    assert result.success and result.x.tolist() == approx([0, -3])
