"""What all the solvers share: they return, and they take functions that use autograd themselves."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt_ext as ext
from reference import minpack
from torchopt_ext import Status

# Each looks for a zero of an elementwise g, from a start x of two numbers.
SOLVERS = {
    "find_root": lambda g, x, **kw: ext.find_root(g, x, math.inf, **kw),
    "bisect": lambda g, x, **kw: ext.bisect(g, x, x + 9, **kw),
    "newton_root": ext.newton_root,
    "bracket_root": ext.bracket_root,
    "newton_system": ext.newton_system,
    "find_minimum": lambda g, x, **kw: ext.find_minimum(lambda x: g(x) ** 2, x, x + 9, **kw),
    "bracket_minimum": lambda g, x, **kw: ext.bracket_minimum(lambda x: g(x) ** 2, x, **kw),
    "minimize": lambda g, x, **kw: ext.minimize(lambda x: g(x).square().sum(), x, **kw),
    "batched minimize": lambda g, x, **kw: ext.minimize(
        lambda x: g(x).square().sum(-1), x[:, None], lower=-3, batched=True, **kw
    ),
    "cg": lambda g, x, **kw: ext.cg(g, x, **kw),
    "least_squares": ext.least_squares,
    "bounded cauchy": lambda g, x, **kw: ext.least_squares(
        g, x[:, None], lower=-3, upper=7, loss="cauchy", f_scale=0.01, batched=True, **kw
    ),
}
HOSTILE = {
    "tail": lambda x: (-x).exp(),
    "pole": lambda x: 1 / (x - 1),
    "stairs": lambda x: x.round() + 1e-9 * x - 0.5,
    "kink": lambda x: (x - 1).abs() + 0.3 * x + 1,
    "noise": lambda x: x - 2 + torch.randn_like(x),
    "wrong slope": lambda x: 2 * x.detach() - x - 2,
    "NaN but at whole numbers": lambda x: (x - 9).where(x == x.round(), math.nan),
    "ripples": lambda x: (1e9 * x).sin() + 2,
    "overflow": lambda x: (x * x).exp().exp() - 1e30,
    "NaN slope": lambda x: (x - x.detach()).abs().sqrt() + 1,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
@settings(max_examples=8)
@given(
    kind=st.sampled_from(list(HOSTILE)),
    start=st.sampled_from([0, 1, -2, 5, 1e-30, 1e20]),
    scale=st.sampled_from([1, 1e-30, 1e30]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    max_iter=st.integers(1, 5),
)
def test_max_iter_bounds_the_calls_whatever_the_function(name, kind, start, scale, dtype, max_iter):
    calls = 0

    def g(x):
        nonlocal calls
        calls += 1
        assert calls < 300 + 200 * max_iter
        return scale * HOSTILE[kind](x)

    found = SOLVERS[name](g, torch.tensor([start, 3], dtype=dtype), max_iter=max_iter)
    assert (torch.as_tensor(found.status) != Status.RUNNING).all()


def slope_of_a_quartic(x, c):
    return torch.autograd.grad((x**4 / 4 - c * x).sum(), x, create_graph=True)[0]


CUBE_ROOTS = {
    "find_root": lambda f, c: ext.find_root(f, 0, 5, args=(c,)),
    "newton_root": lambda f, c: ext.newton_root(f, 1, args=(c,)),
    "newton_system": lambda f, c: ext.newton_system(f, [1, 1], args=(c,)),
    "least_squares": lambda f, c: ext.least_squares(f, [1, 1], args=(c,)),
    "batched": lambda f, c: ext.least_squares(f, [[1], [1]], args=(c[:, None],), batched=True),
}


@pytest.mark.parametrize("name", CUBE_ROOTS)
def test_a_function_may_call_autograd(name):
    c = torch.tensor([8.0, 27.0], dtype=torch.float64)
    x = CUBE_ROOTS[name](slope_of_a_quartic, c).x
    assert x.flatten().tolist() == pytest.approx([2, 3]) and not x.requires_grad
    x = CUBE_ROOTS[name](slope_of_a_quartic, c.requires_grad_()).x
    assert torch.autograd.grad(x.sum(), c)[0].tolist() == pytest.approx([1 / 12, 1 / 27])


@pytest.mark.slow
@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacrev, torch.func.jacfwd])
@pytest.mark.parametrize("name", CUBE_ROOTS)
def test_torch_func_differentiates_the_answer(name, transform):
    def total(c):
        return CUBE_ROOTS[name](lambda x, c: x**3 - c, c).x.sum()

    found = transform(total)(torch.tensor([8.0, 27.0], dtype=torch.float64))
    assert found.tolist() == pytest.approx([1 / 12, 1 / 27])


@pytest.mark.parametrize("solve", [ext.newton_root, ext.newton_system, ext.least_squares])
def test_a_start_at_which_a_norm_has_no_gradient(solve):
    found = solve(lambda x: x.square().sqrt() - 2, [0.0])
    assert found.success and found.x.abs().item() == pytest.approx(2)


@pytest.mark.slow
def test_a_valley_that_leads_to_infinity_is_given_up_soon():
    fit = ext.least_squares(minpack.powell_badly_scaled, [0, 10])
    assert fit.cost < 1e-20 if fit.success else fit.status is Status.SINGULAR
    assert fit.nit < 200
    tail = ext.least_squares(lambda x: (-x).exp(), 0)
    assert tail.status is Status.SINGULAR and tail.nit < 200


@pytest.mark.slow
def test_a_system_on_which_newton_wanders_ends_at_a_minimum_of_its_size():
    found = ext.newton_system(minpack.trigonometric, [0.1] * 100)
    assert found.status in (Status.CONVERGED, Status.NOT_A_ROOT) and found.nit < 300
    assert found.fun.norm() < 0.01 and found.success == (found.fun.norm() < 1e-10)
