"""Batches, bounds, robust losses and covariances, against SciPy and finite differences."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from reference import nist
from reference.peaks import START, T, numpy_jacobian, numpy_peak, peak, spectra
from torchopt_ext import Status, least_squares
from torchopt_ext.solve.least_squares import api

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def fit_peaks(y, start=START, **options):
    return least_squares(peak, start, args=(y,), batched=True, **options)


def scipy_peak(y, start=START, **options):
    t = T.numpy()
    return optimize.least_squares(
        lambda p: numpy_peak(t, *p) - y.numpy(),
        start,
        lambda p: numpy_jacobian(t, *p),
        **TIGHT | options,
    )


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_answers_and_covariances_match_curve_fit(absolute_sigma):
    y = spectra(6).view(2, 3, -1)
    fits = fit_peaks(y, absolute_sigma=absolute_sigma)
    assert fits.success.all() and fits.jac.shape == (2, 3, len(T), 4)
    for i in np.ndindex(2, 3):
        x, covariance = optimize.curve_fit(
            numpy_peak,
            T.numpy(),
            y[i],
            START,
            jac=numpy_jacobian,
            absolute_sigma=absolute_sigma,
            **TIGHT,
        )
        np.testing.assert_allclose(fits.x[i], x, atol=1e-8)
        np.testing.assert_allclose(fits.covariance[i], covariance, rtol=1e-5, atol=1e-11)
        np.testing.assert_allclose(fits.standard_errors[i] ** 2, covariance.diagonal(), rtol=1e-6)
    torch.testing.assert_close(fits.fun, peak(fits.x, y))
    torch.testing.assert_close(fits.cost, fits.fun.square().sum(-1) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", nist.MODELS)
def test_nist_in_a_batch(reference_data, name):
    data = nist.load(reference_data / "nist", name)
    fits = least_squares(data.residuals, torch.stack(data.starts), batched=True)
    assert fits.success.all()
    assert nist.digits(fits.x, data.certified) >= 9


def test_one_bad_problem_leaves_the_others_alone():
    y = spectra(5)
    start = T.new_tensor(START).repeat(5, 1)
    y[1, 7], start[2, 1], start[3, 0] = math.nan, 500, math.inf
    fits = fit_peaks(y, start)
    assert fits.status[1:4].tolist() == [Status.NOT_FINITE, Status.SINGULAR, Status.NOT_FINITE]
    assert fits.standard_errors[1].isnan().all() and "1 of 5: The fit ended" in fits.message
    for i in 0, 4:
        alone = least_squares(peak, START, args=(y[i],))
        assert fits.success[i] and fits.nit[i] == alone.nit
        torch.testing.assert_close(fits.x[i], alone.x, rtol=0, atol=1e-13)


def test_finished_problems_are_dropped_and_chunks_change_nothing(monkeypatch):
    y, sizes = spectra(70), []

    def watched(p, y):
        sizes.append(len(y))
        return peak(p, y)

    whole = least_squares(lambda p: peak(p, y), START, batched=True)  # this cannot be split
    monkeypatch.setattr(api, "CHUNK_PER_THREAD", 35 * len(T))
    parts = least_squares(watched, START, args=(y,), batched=True)
    assert max(sizes[1:]) == 35 and any(1 < size < 35 for size in sizes)
    assert parts.success.all()
    torch.testing.assert_close(parts.x, whole.x, rtol=0, atol=1e-13)
    torch.testing.assert_close(parts.covariance, whole.covariance)


@pytest.mark.parametrize("count", [0, 1, 4, len(T)])
def test_batch_sizes_that_resemble_other_dimensions(count):
    y = spectra(max(count, 1))[:count]

    def residuals(p, t, y):
        return p[..., :1] + p[..., 1:] * t - y

    fits = least_squares(residuals, [0, 0], args=(T, y), batched=True)
    design = torch.stack([torch.ones_like(T), T], -1)
    torch.testing.assert_close(fits.x, y @ design.pinverse().T)


def test_bounds_match_scipy_and_are_never_crossed():
    y, lower, upper = spectra(12), [0, -3, 0.2, 0.04], [1.5, 3, 4, 1]

    def guarded(p, y):
        assert ((p >= p.new_tensor(lower)) & (p <= p.new_tensor(upper))).all()
        return peak(p, y)

    start = [9, 0, 1, -1]
    fits = least_squares(guarded, start, args=(y,), lower=lower, upper=upper, batched=True)
    held = (fits.x == T.new_tensor(lower)) | (fits.x == T.new_tensor(upper))
    assert fits.success.all() and held[:, 0].any() and held[:, 3].any()
    assert torch.equal(fits.standard_errors == 0, held)
    for i in range(0, 12, 2):
        theirs, free = scipy_peak(y[i], bounds=(lower, upper)), ~held[i].numpy()
        np.testing.assert_allclose(fits.x[i], theirs.x, atol=1e-7)
        jac = theirs.jac[:, free]
        expected = np.linalg.inv(jac.T @ jac) * 2 * theirs.cost / (len(T) - free.sum())
        np.testing.assert_allclose(fits.covariance[i][free][:, free], expected, atol=1e-9)


@settings(max_examples=12)
@given(st.integers(1, 7), st.integers(0, 8), st.integers(0, 10**6))
def test_bounded_linear_problems_match_bvls(n, spare, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(3, n + spare, n)) + rng.normal(), 3 * rng.normal(size=(3, n + spare))
    lower, upper = -rng.random((3, n)), np.where(rng.random(n) < 0.3, np.inf, rng.random(n))
    fits = least_squares(
        lambda x, a, b: (a @ x[..., None])[..., 0] - b,
        rng.normal(size=n),
        args=(a, b),
        lower=lower,
        upper=upper,
        batched=True,
    )
    assert fits.success.all()
    for i in range(3):
        theirs = optimize.lsq_linear(a[i], b[i], (lower[i], upper), method="bvls", tol=1e-14)
        np.testing.assert_allclose(fits.x[i], theirs.x, atol=1e-9)


def test_equal_bounds_fix_a_parameter():
    y = spectra(1)[0]
    fit = least_squares(peak, START, args=(y,), lower=[0, -9, 1.2, -9], upper=[9, 9, 1.2, 9])
    x, covariance = optimize.curve_fit(
        lambda t, a, b, c: numpy_peak(t, a, b, 1.2, c), T.numpy(), y, **TIGHT
    )
    assert fit.success and fit.x[2] == 1.2
    np.testing.assert_allclose(fit.x[[0, 1, 3]], x, atol=1e-6)
    np.testing.assert_allclose(fit.standard_errors[[0, 1, 3]] ** 2, covariance.diagonal(), 1e-4)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
def test_robust_losses_match_scipy(loss):
    y = spectra(4)
    y[:, 3::11] += 1.5
    fits = fit_peaks(y, loss=loss, f_scale=0.1)
    assert fits.success.all()
    for i in range(4):
        theirs = scipy_peak(y[i], fits.x[i] + 0.01, loss=loss, f_scale=0.1)
        np.testing.assert_allclose(fits.x[i], theirs.x, atol=1e-7)
        np.testing.assert_allclose(fits.jac[i], theirs.jac, atol=1e-4)
        assert fits.cost[i].item() == pytest.approx(theirs.cost, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_gradients_reach_the_data_and_an_active_bound(loss):
    y = spectra(2).requires_grad_()
    free = fit_peaks(y.detach()).x[:, 0]
    upper = T.new_tensor([free.mean(), 9, 9, 9]).requires_grad_()  # holds one of the two heights

    def solve(y, upper):
        fits = fit_peaks(y, upper=upper, loss=loss, f_scale=0.2)
        return torch.cat([fits.x, fits.cost[:, None]], -1)

    assert (solve(y, upper)[:, 0] == upper[0]).sum() == 1
    assert torch.autograd.gradcheck(solve, (y, upper), fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, (y, upper), fast_mode=True)


def test_a_failed_fit_sends_no_nan_to_shared_weights():
    y, gain = spectra(3), T.new_tensor(1.0).requires_grad_()
    y[1, 0] = math.nan
    fits = least_squares(lambda p, y: gain * peak(p, 0.0) - y, START, args=(y,), batched=True)
    heights = fits.x[fits.success, 0]
    heights.sum().backward()
    assert len(heights) == 2 and gain.grad.item() == pytest.approx(-heights.sum().item())


@pytest.mark.parametrize("budget", [3, 6])
def test_budgets_hold_in_a_batch(budget):
    y = spectra(3)
    fits = fit_peaks(y, max_eval=budget)
    assert fits.nfev == budget and (fits.status == Status.MAX_EVAL).all()
    torch.testing.assert_close(fits.fun, peak(fits.x, y))
    assert fit_peaks(y, max_iter=2).nit.tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lower": 1, "upper": 0}, "must not exceed"),
        ({"lower": math.nan}, "NaN"),
        ({"upper": [1, 2, 3]}, "one for each"),
        ({"loss": "l2"}, "soft_l1"),
        ({"loss": "huber", "f_scale": 0}, "positive"),
        ({"start": 1.0}, "last dimension"),
        ({"max_memory": 1000}, "in parts"),
    ],
)
def test_bad_options_are_explained(options, words):
    with pytest.raises(ValueError, match=words):
        fit_peaks(spectra(2), **options)


def test_residuals_that_lose_the_batch_are_explained():
    with pytest.raises(ValueError, match="leading dimensions"):
        least_squares(lambda p: p.flatten(), torch.ones(3, 2), batched=True)


def test_a_shared_start_suits_a_function_that_indexes_the_batch():
    y = spectra(3)
    fits = least_squares(lambda p, y: p[:, :1] - y, [0], args=(y,), batched=True, max_eval=9)
    torch.testing.assert_close(fits.x[:, 0], y.mean(-1))
    with pytest.raises(IndexError, match=r"x\[\.\.\., 0:1\]"):
        least_squares(lambda p: p[:, :, :1] - y, [0], batched=True)


@pytest.mark.parametrize(
    "residuals", [lambda p, y: p[..., 0] * T - y, lambda p, y: p.mean() * T - y]
)
def test_problems_that_depend_on_each_other_are_explained(residuals):
    with pytest.raises(ValueError, match="parameters of another"):
        least_squares(residuals, [1], args=(spectra(len(T)),), batched=True)
