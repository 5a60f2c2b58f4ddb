import inspect

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from tests.optim.contract.table import assert_close
from tests.optim.running import Run, logistic, quadratic, rosenbrock
from torchopt_ext import LBFGS, Status


def test_it_takes_torchs_arguments_in_torchs_order():
    ours, theirs = (inspect.signature(cls).parameters for cls in (LBFGS, torch.optim.LBFGS))
    positional = [name for name, p in theirs.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert list(ours)[: len(positional)] == positional
    assert set(theirs) <= set(ours)
    options = {name: p.default for name, p in theirs.items() if name != "params"}
    options |= {"lr": torch.tensor(1.0), "line_search_fn": "strong_wolfe"}
    assert Run(LBFGS, rosenbrock, [-1.2, 1], **options).step(3) == approx([1, 1], abs=1e-4)


@pytest.mark.parametrize("history_size", [1, 3, 20])
def test_without_a_search_it_follows_torch(history_size):
    """The gradient starts below 1, where torch's first step is the textbook one."""
    f = logistic(8)
    options = {"lr": 0.5, "max_iter": 12, "max_eval": 99, "history_size": history_size}
    ours = Run(LBFGS, lambda x: f(x) / 4, [0] * 8, line_search="none", **options)
    theirs = Run(torch.optim.LBFGS, ours.f, [0] * 8, **options)
    assert ours.step() == approx(theirs.step(), rel=1e-9)


def test_it_goes_deeper_than_torch():
    f = logistic(30)
    ours = Run(LBFGS, f, [0] * 30, max_iter=500)
    theirs = Run(
        torch.optim.LBFGS,
        f,
        [0] * 30,
        max_iter=500,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    ours.step(), theirs.step()
    norms = [torch.func.grad(f)(run.x).abs().max() for run in (ours, theirs)]
    assert norms[0] < 1e-14 < 1e-12 < norms[1]


def test_a_bounded_search_never_leaves_its_interval():
    run = Run(LBFGS, lambda x: (x - 5) ** 2, -7.0, lower=0, upper=1)
    assert run.step() == 1
    assert run.report.status is Status.CONVERGED
    assert all(0 <= x <= 1 for x in run.visited)


@pytest.mark.slow
@given(st.integers(0, 1000), st.integers(1, 25), st.sampled_from(["wolfe", "armijo", "exact"]))
def test_bounded_quadratics_match_scipy(seed, n, search):
    f, a, b = quadratic(n, seed=seed)
    generator = torch.Generator().manual_seed(seed)
    lower, width, start = torch.randn(3, n, dtype=torch.float64, generator=generator) / 5
    upper = lower + width.abs().masked_fill(width > 0.2, torch.inf) + 1e-3
    run = Run(LBFGS, f, start, lower=lower, upper=upper, max_iter=300, line_search=search)
    root = torch.linalg.cholesky(a)
    problem = root.T.numpy(), torch.linalg.solve(root, b).numpy(), (lower.numpy(), upper.numpy())
    expected = scipy.optimize.lsq_linear(*problem, method="bvls", tol=1e-14).x
    assert run.step() == approx(expected, abs=1e-10)
    assert run.report.status is Status.CONVERGED
    assert all(((lower <= x) & (x <= upper)).all() for x in run.visited)


def test_bounds_cost_about_as_many_evaluations_as_in_scipy():
    f = logistic(200)
    run = Run(LBFGS, f, [0] * 200, lower=0.0, max_iter=500, tolerance_grad=1e-7)
    run.step()

    def value_and_gradient(x):
        return [part.numpy() for part in torch.func.grad_and_value(f)(torch.tensor(x))[::-1]]

    peer = scipy.optimize.minimize(
        value_and_gradient,
        np.zeros(200),
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, None)] * 200,
        options={"gtol": 1e-7, "ftol": 0, "maxcor": 100},
    )
    assert run.report.loss == approx(peer.fun, rel=1e-10)
    assert run.report.evaluations < 1.5 * peer.nfev


def test_each_group_has_its_own_bounds():
    a, b, c = (torch.zeros(2, requires_grad=True) for _ in range(3))
    groups = [{"params": [a], "upper": [0.1, 9]}, {"params": [b], "lower": 4, "upper": 4}]
    optimizer = LBFGS([*groups, {"params": [c]}])
    optimizer.step(lambda: (torch.cat([a, b, c]) - 3).square().sum())
    assert_close(torch.cat([a, b, c]).detach(), torch.tensor([0.1, 3, 4, 4, 3, 3]), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 1, "upper": 0}, "lower <= upper"),
        ({"lower": float("nan")}, "NaN"),
        ({"upper": [1, 2, 3]}, "broadcast"),
        ({"line_search_fn": "armijo"}, "strong_wolfe"),
        ({"line_search_fn": "strong_wolfe", "line_search": "none"}, "Give one"),
        ({"history_size": 0}, "history_size"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        Run(LBFGS, rosenbrock, [0, 0], **options)


@pytest.mark.filterwarnings("ignore:.*(closure changes the parameters|max_eval)")
def test_a_closure_that_clamps_keeps_to_torchs_budget_and_goes_on_descending():
    mixing, target = torch.randn(60, 40).double(), 3 * torch.randn(60).double()
    x = torch.full((40,), 0.5, dtype=torch.float64, requires_grad=True)

    def loss():
        with torch.no_grad():
            x.clamp_(0, 1)
        return (mixing @ x - target).square().sum()

    optimizer, start = LBFGS([x]), loss().item()
    for _ in range(10):
        optimizer.step(loss)
        assert optimizer.report.evaluations <= 25
    least = 2 * scipy.optimize.lsq_linear(mixing.numpy(), target.numpy(), (0, 1)).cost
    assert loss().item() - least < 0.1 * (start - least)
