"""Each search delivers its own condition, for every method."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from tests.optim.running import Run, every_class, logistic, quadratic
from torchopt_ext import LineSearchGD

gradient = torch.func.grad
cases = given(seed=st.integers(0, 1000), exponent=st.integers(-12, 12))


def one_step(seed, exponent, **options):
    """Value and slope along the step, at both of its ends, on a function that is not convex."""
    bowl, _, start = quadratic(3, seed=seed)

    def f(x):
        return 10.0**exponent * (bowl(x) + 5 * x.sin().sum() + x.exp().sum())

    end = torch.tensor(Run(LineSearchGD, f, start, **options).step(), dtype=torch.float64)
    return [(f(x).item(), (gradient(f)(x) @ (end - start)).item()) for x in (start, end)]


@cases
def test_armijo_decreases_enough(seed, exponent):
    (before, slope), (after, _) = one_step(seed, exponent, line_search="armijo", c1=0.3)
    assert after <= before + 0.3 * slope < before


@cases
def test_wolfe_is_strong(seed, exponent):
    (before, slope), (after, end_slope) = one_step(
        seed, exponent, line_search="wolfe", c1=0.01, c2=0.05
    )
    assert after <= before + 0.01 * slope < before
    assert abs(end_slope) <= 0.05 * -slope


@cases
def test_exact_leaves_the_gradient_orthogonal(seed, exponent):
    (before, slope), (after, end_slope) = one_step(seed, exponent, line_search="exact")
    assert after < before
    assert abs(end_slope) <= 1e-12 * -slope


@pytest.mark.slow
@every_class
@pytest.mark.parametrize("search", ["armijo", "wolfe", "exact", "halving", "none"])
def test_every_method_converges_with_every_search(cls, search):
    f = logistic(2)
    run = Run(cls, f, [0.1, 0.1], line_search=search, max_iter=2000, tolerance_grad=1e-11)
    run.step()
    assert run.report.status.name == "CONVERGED"
    assert gradient(f)(run.x).abs().max() <= 1e-11


@every_class
def test_a_scheduler_takes_its_share_of_the_accepted_step(cls):
    def move(factor):
        run = Run(cls, lambda x: (x - 3) ** 2, 0.0, line_search="exact", max_iter=1)
        torch.optim.lr_scheduler.ConstantLR(run.optimizer, factor)
        assert run.step() == approx(3 * factor)
        assert run.report.loss == approx(9 * (1 - factor) ** 2, abs=1e-20)

    move(1.0), move(0.25)


@every_class
def test_an_unknown_search_lists_the_known_ones(cls):
    with pytest.raises(ValueError, match="'armijo', 'wolfe', 'exact', 'halving', 'none'"):
        Run(cls, torch.square, 1.0, line_search="strong_wolfe")
