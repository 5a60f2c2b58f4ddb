"""Missing data, outliers, bad bounds and unusual arrays, against SciPy and closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize

from torchopt_ext import Status, least_squares, linprog, minimize
from torchopt_ext.solve.least_squares import api

T = torch.linspace(0, 4, 40, dtype=torch.float64)
B = T.new_tensor([0, 10, 20, 30, 50, 75, 100, 150, 200, 300, 400, 600, 800, 1000])
START, LOWER, UPPER = [1000, 0.1, 0.02, 0.001], [0, 0, 0.003, 0], [5000, 1, 0.5, 0.003]
SPIKED = [1465, 565, 1353, 1283, 1222, 1115, 1077, 930, 845, 721, 663, 458, 374, 331]
CORNERED = [607, 545, 521, 518, 469, 442, 385, 364, 294, 224, 214, 155, 39, 93]


def decay(p, y, t=T, sigma=1.0):
    return (p[..., :1] * (-p[..., 1:] * t).exp() - y) / sigma


def decays(count):
    return 3 * (-1.5 * T).exp() + 0.05 * torch.randn(count, len(T), dtype=T.dtype)


def fit_decays(*args, **options):
    return least_squares(decay, [1, 1], args=args, batched=True, **options)


def diffusion(p, y, b=B):
    """The bi-exponential of diffusion MRI."""
    signal, fraction, fast, slow = p[..., None].unbind(-2)
    return signal * (fraction * (-b * fast).exp() + (1 - fraction) * (-b * slow).exp()) - y


@pytest.mark.parametrize("where", ["y", "t", "sigma"])
def test_omitted_points_give_the_fit_and_the_errors_of_the_rest(where, monkeypatch):
    monkeypatch.setattr(api, "CHUNK_PER_THREAD", 2 * len(T))
    y = decays(4)
    kept = torch.rand(y.shape) < torch.tensor([[0.25], [0.6], [1], [0]])
    data = {"y": y, "t": T.expand_as(y), "sigma": torch.ones_like(y)}
    data[where] = data[where].where(kept, math.nan)
    fits = fit_decays(*data.values(), nan_policy="omit")
    assert fits.status.tolist() == [0, 0, 0, Status.NOT_FINITE]
    assert fits.x[3].isnan().all() and torch.equal(fits.fun.isnan(), ~kept)
    for i in range(3):
        x, covariance = optimize.curve_fit(
            lambda t, a, k: a * np.exp(-k * t),
            T[kept[i]].numpy(),
            y[i, kept[i]].numpy(),
            xtol=1e-14,
            ftol=1e-14,
        )
        np.testing.assert_allclose(fits.x[i], x, rtol=1e-6)
        np.testing.assert_allclose(fits.covariance[i], covariance, rtol=1e-4)
        assert fits.cost[i].item() == pytest.approx(fits.fun[i, kept[i]].square().sum().item() / 2)


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_gradients_pass_round_omitted_points(loss):
    y = decays(1)[0]
    holed = y.where(T < 2, math.nan).requires_grad_()
    short = y[T < 2].requires_grad_()
    options = {"loss": loss, "f_scale": 0.05}
    fit = least_squares(
        lambda p: decay(p, holed, T, holed.abs() + 1), [1, 1], nan_policy="omit", **options
    )
    right = least_squares(lambda p: decay(p, short, T[T < 2], short.abs() + 1), [1, 1], **options)
    fit.x[1].backward()
    right.x[1].backward()
    torch.testing.assert_close(holed.grad[T < 2], short.grad)
    assert not holed.grad[T >= 2].any()


def test_a_masked_array_has_missing_data():
    y = np.ma.array([1, 3, 999], mask=[0, 0, 1])
    assert least_squares(lambda p, y: p - y, [0], args=(y,), nan_policy="omit").x == 2


def test_a_start_outside_the_domain_is_not_taken_for_missing_data():
    fit = least_squares(lambda p: (p + T).log() - (1 + T).log(), [-0.5], nan_policy="omit")
    assert fit.status is Status.NOT_FINITE and "domain" in fit.message


def test_missing_data_is_no_answer_unless_it_is_omitted():
    y = decays(2)
    y[0, 5] = math.nan
    fits = fit_decays(y)
    assert fits.x.isnan().all(-1).tolist() == [True, False] and "nan_policy" in fits.message
    with pytest.raises(ValueError, match="'propagate' or 'omit'"):
        fit_decays(y, nan_policy="drop")


@pytest.mark.parametrize("bad", [math.nan, -1.0])
@pytest.mark.parametrize("option", ["upper", "f_scale"])
def test_a_problem_whose_own_option_is_bad_fails_alone(option, bad):
    y = decays(2)
    options = {"lower": 0, "upper": 9.0, "loss": "huber", "f_scale": 9.0}
    fits = fit_decays(y, **options | {option: [[bad], [9]]})
    assert fits.status.tolist() == [Status.NOT_FINITE, 0] and fits.x[0].isnan().all()
    torch.testing.assert_close(fits.x[1], fit_decays(y, **options).x[1])


def test_each_problem_has_its_own_f_scale():
    y, scales = decays(3), T.new_tensor([0.02, 0.1, 2]).requires_grad_()
    y[:, 3::7] += 1
    fits = fit_decays(y, loss="soft_l1", f_scale=scales)
    for i, scale in enumerate(scales.tolist()):
        theirs = optimize.least_squares(
            lambda p, i=i: decay(torch.tensor(p), y[i]).numpy(),
            [3, 1.5],
            loss="soft_l1",
            f_scale=scale,
            ftol=1e-14,
        )
        assert fits.cost[i].item() == pytest.approx(theirs.cost, rel=1e-9)
    assert torch.autograd.gradcheck(
        lambda s: fit_decays(y, loss="soft_l1", f_scale=s).x, scales, fast_mode=True
    )
    with pytest.raises(ValueError, match="one for each problem"):
        fit_decays(y, loss="soft_l1", f_scale=[1, 2])


@pytest.mark.parametrize(("y", "loss"), [(SPIKED, "cauchy"), (CORNERED, "soft_l1")])
def test_a_bounded_robust_fit_reaches_scipys_cost(y, loss):
    y, options = T.new_tensor(y), {"loss": loss, "f_scale": 20}
    fit = least_squares(
        diffusion, START, args=(y,), lower=LOWER, upper=UPPER, max_eval=300, **options
    )
    theirs = optimize.least_squares(
        lambda p: diffusion(torch.tensor(p), y).numpy(),
        START,
        bounds=(LOWER, UPPER),
        x_scale=START,
        **options,
    )
    assert fit.success and fit.cost < 1.001 * theirs.cost


def test_a_fit_leaves_a_corner_in_which_no_parameter_has_a_slope():
    y, bounds = (
        diffusion(T.new_tensor([600, 0.2, 0.02, 0.0015]), 0),
        {"lower": LOWER, "upper": UPPER},
    )
    fit = least_squares(diffusion, [600, 1, 0.003, 0.003], args=(y,), **bounds)
    assert fit.success and fit.x.tolist() == pytest.approx([600, 0.2, 0.02, 0.0015])


def test_a_peak_whose_height_is_pressed_to_zero_moves_to_where_it_can_rise():
    def peak(p, y):
        return p[0] * (-(((T - p[1]) / 0.2) ** 2)).exp() + p[2] - y

    y = peak(T.new_tensor([1, 3.2, 0.3]), 0)
    fit = least_squares(peak, [1, 2, 0], args=(y,), lower=0)
    assert fit.success and fit.x.tolist() == pytest.approx([1, 3.2, 0.3])


def test_a_fraction_that_ends_on_zero_is_success():
    b = T.new_tensor([0, 10, 20, 40, 80, 150, 300, 500, 800, 1000])
    y = 1000 * (-1e-3 * b).exp() + T.new_tensor([-25, -12, -15, 4, -3, 10, 14, 6, -9, -7])
    one = optimize.least_squares(
        lambda p: decay(torch.tensor(p), y, b).numpy(), [900, 1e-3], method="lm"
    )
    fit = least_squares(diffusion, START, args=(y, b), lower=[0, 0, 0.005, 0], upper=UPPER)
    assert fit.success and fit.cost.item() == pytest.approx(one.cost, rel=1e-6)
    assert fit.standard_errors[2] in (0, math.inf)


@pytest.mark.parametrize("batched", [False, True])
def test_a_complex_residual_counts_as_its_two_parts(batched):
    z = 2 / (1 + 0.7j * T.numpy()) + 0.01 * np.random.default_rng(0).normal(size=(40, 2)) @ [1, 1j]
    z[4] = math.nan

    def impedance(p, z):
        return p[..., :1] / (1 + 1j * p[..., 1:] * T) - z

    def split(_, a, tau):
        model = np.delete(a / (1 + 1j * tau * T.numpy()) - z, 4)
        return np.r_[model.real, model.imag]

    given = z[None] if batched else z
    fit = least_squares(impedance, [1, 1], args=(given,), batched=batched, nan_policy="omit")
    x, covariance = optimize.curve_fit(split, None, np.zeros(78), xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(fit.x.flatten(), x, rtol=1e-7)
    np.testing.assert_allclose(fit.covariance.view(2, 2), covariance, rtol=1e-4)


@pytest.mark.parametrize("kind", [">f4", ">f8", ">i2", ">c8"])
def test_big_endian_arrays(kind):
    y, start = np.array([1, 3], kind), np.zeros(1, ">f8")
    assert least_squares(lambda p, y: p - y, start, args=(y,)).x.item() == pytest.approx(2)
    found = minimize(lambda p, y: (p - y).abs().square().sum(), start, args=(y,))
    assert found.x.item() == pytest.approx(2)


@pytest.mark.parametrize("lower", [[0, None], (0, None), np.array([0, None])])
def test_none_in_a_list_of_bounds_is_no_bound(lower):
    assert least_squares(lambda x: x + 3, [1, 1], lower=lower).x.tolist() == pytest.approx([0, -3])
    found = minimize(lambda x: (x + 3).square().sum(), [1, 1], lower=lower)
    assert found.x.tolist() == pytest.approx([0, -3])
    assert linprog([2, 1], [[-1, -1]], [3], lower=lower).fun.item() == -3


def test_torch_func_passes_over_a_failed_fit_and_missing_data():
    y = decays(3)
    y[0], y[1, :9] = math.nan, math.nan

    def total(y):
        return fit_decays(y, lower=0, nan_policy="omit").x[1:].sum()

    expected = torch.autograd.functional.jacobian(total, y)
    torch.testing.assert_close(torch.func.grad(total)(y), expected)
    assert expected[1, 9:].all() and not expected[0].any()
