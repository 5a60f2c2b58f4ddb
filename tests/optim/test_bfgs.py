import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from reference import nist
from tests.optim.running import Run, logistic, quadratic, rosenbrock
from torchopt_ext import BFGS, Status, minimize
from torchopt_ext.optim.curvature.dense_factor import UPDATES_PER_REWRITE

UPDATES = ["ssbroyden", "ssbfgs", "bfgs"]
every_update = pytest.mark.parametrize("update", UPDATES)


def inverse_hessian(run):
    state = run.optimizer.state[run.x]
    rows = 2 * (state["updates"] % UPDATES_PER_REWRITE)
    pending = state["pending_left"][:rows].T @ state["pending_right"][:rows]
    factor = state["factor_scale"] * (state["factor"] + pending)
    return factor @ factor.T


def published(update, inverse, s, y, grad, alpha):
    """The update as the papers write it, on H itself."""
    sy, hy = float(s @ y), inverse @ y
    yhy = float(y @ hy)
    b, h = -alpha * float(s @ grad) / sy, yhy / sy
    a, k = b * h - 1, min(1, 1 / b)
    phi, tau = 1, 1 if update == "bfgs" else k
    if update == "ssbroyden":
        rho = min(1, h * (1 - math.sqrt(abs(a) / (1 + a))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        sigma = 1 + a * theta
        phi, q = (1 - theta) / sigma, abs(sigma) ** (1 / (1 - len(s)))
        tau = min(k * q, sigma) if theta <= 0 else k * min(q, 1 / theta)
    v = s / sy - hy / yhy
    return (inverse - hy.outer(hy) / yhy + phi * yhy * v.outer(v)) / tau + s.outer(s) / sy


def chained_rosenbrock(x):
    return rosenbrock([x[:-1], x[1:]]).sum()


@pytest.mark.slow
@every_update
def test_each_update_is_the_published_one(update):
    run = Run(BFGS, chained_rosenbrock, torch.linspace(-1.2, 0.5, 8), update=update, max_iter=1)
    gradient = torch.func.grad(chained_rosenbrock)
    run.step()
    for _ in range(2 * UPDATES_PER_REWRITE + 2):
        before, x = inverse_hessian(run), run.x.detach().clone()
        run.step()
        s, grad, alpha = run.x.detach() - x, gradient(x), run.report.step_size
        torch.testing.assert_close(s, -alpha * before @ grad, rtol=1e-9, atol=1e-13)
        expected = published(update, before, s, gradient(x + s) - grad, grad, alpha)
        assert (inverse_hessian(run) - expected).norm() < 1e-9 * expected.norm()


@every_update
def test_one_long_step_is_many_short_ones(update):
    start = torch.linspace(-1.2, 0.5, 8)
    long, short = (Run(BFGS, chained_rosenbrock, start, update=update, max_iter=k) for k in (20, 1))
    assert long.step() == approx(short.step(20), abs=1e-8)


@every_update
def test_exact_searches_end_on_a_quadratic_in_n_iterations(update):
    f, a, b = quadratic(6)
    run = Run(BFGS, f, torch.zeros(6), update=update, line_search="exact", max_iter=6)
    assert run.step() == approx(torch.linalg.solve(a, b).tolist(), abs=1e-9)
    if update == "bfgs":
        torch.testing.assert_close(inverse_hessian(run), a.inverse())


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from(UPDATES), st.integers(-300, 300), st.integers(1, 6))
def test_the_scale_of_the_loss_changes_nothing(update, exponent, n):
    f = logistic(n, rows=30)
    plain = Run(BFGS, f, torch.ones(n), update=update, max_iter=6)
    scaled = Run(BFGS, lambda x: 2.0**exponent * f(x), torch.ones(n), update=update, max_iter=6)
    assert scaled.step() == approx(plain.step(), rel=1e-9)


@every_update
@pytest.mark.parametrize("n", [1, 3])
def test_a_step_along_the_change_of_gradient(update, n):
    """Then a = 0, and the published formulas divide by it."""
    run = Run(BFGS, lambda x: x.cosh().sum(), [2.0] * n, update=update, max_iter=50)
    assert run.step() == approx([0] * n, abs=1e-12)
    assert run.report.status is Status.CONVERGED


@every_update
def test_negative_curvature_leaves_the_matrix_as_it_is(update):
    run = Run(BFGS, lambda x: x.cos().sum(), [0.1, 0.2], update=update, line_search="armijo")
    run.optimizer.param_groups[0].update(max_iter=1, lr=0.2, base_lr=0.2)
    run.step()
    before = inverse_hessian(run)
    run.step()
    assert run.x.max() < math.pi / 2
    assert torch.equal(inverse_hessian(run), before)
    assert torch.linalg.eigvalsh(before).min() > 0


def test_the_matrix_is_kept_when_the_data_change():
    f, a, b = quadratic(6, condition=1e4)
    run = Run(BFGS, f, torch.zeros(6), update="bfgs", line_search="exact", max_iter=6)
    run.step()
    run.f = lambda x: f(x) - x.sum()
    run.optimizer.param_groups[0].update(max_iter=1, line_search="wolfe")
    assert run.step() == approx(torch.linalg.solve(a, b + 1).tolist(), abs=1e-6)
    assert run.report.evaluations == 2


@pytest.mark.parametrize("update", ["ssbroyden", "ssbfgs"])
def test_most_iterations_take_one_call(update):
    run = Run(BFGS, chained_rosenbrock, [-1.2, 1] * 10, update=update, max_iter=100)
    run.step()
    assert run.report.evaluations < 1.4 * run.report.iterations


def test_float32_copes_with_a_condition_number_beyond_its_precision():
    scales = torch.logspace(0, 5, 10)
    mix = torch.linalg.qr(torch.randn(10, 10, generator=torch.Generator().manual_seed(0))).Q
    run = Run(BFGS, lambda x: (scales * (mix @ x)).square().sum(), [1] * 10, torch.float32)
    assert run.step(8) == approx([0] * 10, abs=1e-6)


def test_too_many_parameters_raise_before_any_memory_is_taken():
    with pytest.raises(ValueError, match=r"1,000,000 parameters takes 4,000.0 GB.*LBFGS"):
        BFGS([torch.zeros(10**6, requires_grad=True)])
    optimizer = BFGS([torch.zeros(3, requires_grad=True)], max_parameters=4)
    with pytest.raises(ValueError, match="max_parameters"):
        optimizer.add_param_group({"params": torch.zeros(2, requires_grad=True)})
    assert len(optimizer.param_groups) == 1
    with pytest.raises(ValueError, match="max_parameters"):
        minimize(torch.sum, torch.zeros(10**6), method="bfgs")


def test_an_unknown_update_names_the_known_ones():
    with pytest.raises(ValueError, match="ssbroyden"):
        BFGS([torch.zeros(1, requires_grad=True)], update="dfp")


@pytest.mark.slow
def test_six_certified_digits_on_most_of_nist(reference_data):
    solved = 0
    for fit in nist.load_all(reference_data / "nist"):
        for start in fit.starts:
            result = minimize(fit.f, start, method="bfgs", max_iter=700)
            digits = nist.digits(result.x, fit.certified)
            solved += digits >= 6
            assert digits >= 6 or not result.success, fit.name
    assert solved >= 33
