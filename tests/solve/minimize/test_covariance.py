"""`covariance` and `standard_errors` of a result of `minimize`."""

import math
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from reference import likelihoods
from torchopt_ext import Status, minimize

D = torch.float64
each_engine = pytest.mark.parametrize("batched", [False, True], ids=["alone", "batched"])
Y = torch.tensor([1.9, 2.3, 1.7, 2.1], dtype=D)


def gaussian(mean, y=Y):
    """Each observation has the variance 1, so the mean's standard error is 1/2."""
    return (mean[..., None] - y.to(mean)).square().sum(-1) / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logistic", "poisson", "negative_binomial"])
def test_against_statsmodels(name):
    models = pytest.importorskip("statsmodels.discrete.discrete_model")
    model = {"logistic": models.Logit, "poisson": models.Poisson}.get(name, models.NegativeBinomial)
    family = getattr(likelihoods, name)(2)
    f, starts, data = family.in_torch()
    batch = minimize(f, starts, args=(data,), batched=True)
    alone = minimize(f, starts[1], args=(data[1],))
    theirs = model(family.data[1], family.design).fit(disp=0, maxiter=200, gtol=1e-7, method="bfgs")
    scale = np.ones_like(theirs.params)
    if name == "negative_binomial":  # its last parameter is 1 / r, and ours is log r
        scale[-1] = -theirs.params[-1]
    for covariance in batch.covariance[1], alone.covariance:
        expected = theirs.cov_params() / np.outer(scale, scale)
        np.testing.assert_allclose(covariance, expected, rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(batch.standard_errors[1], theirs.bse / abs(scale), rtol=1e-5)


UNDETERMINED = {
    "sum": lambda a, b: gaussian(a + 3 * b),
    "product": lambda a, b: gaussian(a * b),
    "unused": lambda a, b: 0 * (a + b),
    "tails": lambda a, b: (-a).exp() + (a - b).square(),
}


@pytest.mark.slow
@each_engine
@pytest.mark.parametrize("dtype", [torch.float32, D])
@pytest.mark.parametrize("name", UNDETERMINED)
def test_what_the_data_do_not_determine_has_an_infinite_error(name, dtype, batched):
    def f(p):
        return UNDETERMINED[name](p[..., 0], p[..., 1]) + gaussian(p[..., 2])

    errors = minimize(f, torch.tensor([1, 3, 0], dtype=dtype), batched=batched).standard_errors
    assert errors.tolist() == pytest.approx([math.inf, math.inf, 0.5])


def test_curvature_that_a_loose_tolerance_leaves_is_not_taken_for_information():
    found = minimize(lambda p: 1e12 * gaussian(p[0] * p[1]), [1.0, 3.0], tolerance_grad=1e9)
    assert found.success and found.jac.abs().max() > 1e3 and found.standard_errors.isinf().all()


@each_engine
def test_units_bounds_and_maximize(batched):
    def log_likelihood(p):
        return -gaussian(1e9 * p[..., 0]) - gaussian(1e-9 * p[..., 1]) - gaussian(p[..., 2])

    options = {"upper": [None, None, 1], "maximize": True, "batched": batched}
    found = minimize(log_likelihood, [1e-9, 1e9, 0], **options)
    assert found.standard_errors.tolist() == pytest.approx([0.5e-9, 0.5e9, 0], rel=1e-9, abs=0)


def test_cdist_has_the_right_hessian_though_vmap_gets_it_wrong():
    points = torch.tensor([[3, 0], [-3, 1], [0, 2], [1, -2]], dtype=D)
    found = minimize(lambda x: torch.cdist(x[None], points).sum(), [0.0, 0])
    hessian = torch.autograd.functional.hessian(lambda x: (x - points).norm(dim=1).sum(), found.x)
    assert_close(found.covariance, hessian.inverse(), rtol=1e-6, atol=1e-7)


def test_a_failure_has_nan():
    y = torch.stack([Y, Y * math.nan])
    batch = minimize(lambda p, y: gaussian(p[..., 0], y), [0.0], args=(y,), batched=True)
    assert batch.standard_errors[0] == pytest.approx(0.5) and batch.standard_errors[1].isnan()
    short = minimize(lambda p: p.cosh().sum(), [9.0, 3], max_iter=1)
    assert short.status is Status.MAX_ITER and short.covariance.isnan().all()


def test_it_is_computed_once_and_only_when_read_in_the_shape_of_x():
    calls = []
    found = minimize(lambda p: calls.append(1) or gaussian(p).sum(), torch.zeros(2, 3, dtype=D))
    assert len(calls) == found.nfev
    with torch.no_grad():
        assert_close(found.standard_errors, torch.full_like(found.x, 0.5))
    calls.clear()
    assert found.covariance.shape == (6, 6) and not calls


def test_data_that_have_changed_are_noticed():
    results = [minimize(lambda p: gaussian(p, y).sum(), [0.0]) for y in (Y, Y[:2])]  # noqa: B023
    with pytest.raises(RuntimeError, match="no longer has the value"):
        _ = results[0].standard_errors
    assert results[1].standard_errors == pytest.approx(0.5**0.5)


@each_engine
def test_a_pickle_leaves_out_the_function_and_keeps_what_was_read(batched):
    found = minimize(lambda p: gaussian(p[..., 0]), [0.0], batched=batched)
    early = pickle.loads(pickle.dumps(found))
    assert torch.equal(early.x, found.x)
    with pytest.raises(AttributeError, match="before copying or saving"):
        _ = early.standard_errors
    errors = found.standard_errors
    assert torch.equal(pickle.loads(pickle.dumps(found)).standard_errors, errors)
