import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from torchopt_ext import minimize
from torchopt_ext.calculus import classify, finite_differences, taylor
from torchopt_ext.problems import PROBLEMS
from torchopt_ext.solve.least_squares.api import least_squares


def vector(values):
    return torch.tensor(values, dtype=torch.float64)


def three_variables(p):
    x, y, z = p
    return x * y.sin() + y**2 * z + x * y * z + z


def test_quadratic_model(device):
    center = torch.tensor([1.0, 0, 2], device=device)
    points = torch.randn(4, 5, 3, device=device)
    with torch.device("meta"):
        model = taylor(three_variables, center)
        values = model(points)
    assert model.value == 2
    assert model.gradient.tolist() == [0, 3, 1]
    assert model.hessian.tolist() == [[0, 3, 0], [3, 4, 1], [0, 1, 0]]
    x, y, z = points.unbind(-1)
    torch.testing.assert_close(values, z - 2 * y + 3 * x * y + 2 * y**2 + y * z)


def test_models_of_a_vector_function():
    def f(p):
        x, y = p
        parts = x**2 + x * y + y**2 - 3 * x + 5, x.sin() + y.cos(), 1 + 3 * x - 5 * y + 2 * x * y
        return torch.stack(parts)

    linear = taylor(f, [0, 0], order=1)
    assert linear.value.tolist() == [5, 1, 1]
    assert linear.gradient.tolist() == [[-3, 0], [1, 0], [3, -5]]
    assert linear.hessian is None
    assert linear([1, 2]).tolist() == [2, 2, -6]
    assert taylor(f, [0, 0])([1, 2]).tolist() == [9, 0, -2]


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_function_of_a_number_in_any_grad_mode(mode):
    with mode():
        assert taylor(torch.exp, 0)([0, 1, 2]).tolist() == [1, 2.5, 5]
        assert classify(torch.cos, 0).kind == "maximum"


def test_log_det():
    x = vector([[2, 0.5], [0.5, 1]])
    model = taylor(lambda x: -x.logdet(), x + vector([[0, 0.3], [0, 0]]), order=1)
    torch.testing.assert_close(model.gradient, -model.center.inverse().T)
    found = classify(lambda p: -p[[0, 1, 1, 2]].view(2, 2).logdet(), [2, 0.5, 1])
    assert (found.kind, found.convex) == ("not critical", True)
    with pytest.raises(ValueError, match="domain"):
        classify(lambda x: -x.logdet(), [[1, 2], [2, 1]])


@pytest.mark.slow
@given(st.lists(st.sampled_from([-1, 1]), min_size=1, max_size=5), st.integers(0, 10**6))
def test_quadratics_in_any_units(signs, seed):
    rng, n = np.random.default_rng(seed), len(signs)
    q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    s, a = torch.tensor(q * signs * rng.uniform(0.1, 10, n) @ q.T), torch.tensor(rng.normal(size=n))
    units, factor = torch.tensor(10 ** rng.uniform(-20, 20, n)), 10 ** rng.uniform(-50, 50)

    def f(x):
        x = x / units
        return factor * (x @ s @ x / 2 - a @ x)

    x = torch.linalg.solve(s, a) * units
    found = classify(f, x)
    assert found.kind == {(1,): "minimum", (-1,): "maximum"}.get(tuple(set(signs)), "saddle")
    assert found.eigenvalues.sign().tolist() == sorted(signs)
    assert found.convex == (min(signs) > 0)
    assert f(x).item() == pytest.approx(-factor * (a @ s.inverse() @ a).item() / 2, rel=1e-9, abs=0)
    x[rng.integers(n)] *= 1.01
    assert classify(f, x).kind == "not critical"


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("factor", [1e-20, 1, 1e20])
@pytest.mark.parametrize(
    ("name", "x", "kind"),
    [
        ("double_well", (1, 0), "minimum"),
        ("double_well", (-1, 1e-9), "minimum"),
        ("double_well", (0, 0), "saddle"),
        ("double_well", (1, 0.01), "not critical"),
        ("three_wells", (0, -0.793701), "minimum"),
        ("three_wells", (1.591876, 1.267035), "minimum"),
        ("three_wells", (-1.591876, 1.267035), "minimum"),
        ("three_wells", (0.719239, 0.258652), "saddle"),
        ("three_wells", (-0.719239, 0.258652), "saddle"),
        ("three_hump_camel", (1e-11, -3e-12), "minimum"),
        ("rosenbrock", (1.01, 1.0201), "not critical"),
        ("powell_singular", (0, 0, 0, 0), "inconclusive"),
    ],
)
def test_textbook_points(name, x, kind, factor, dtype, device):
    x = torch.tensor(x, dtype=dtype)
    x = x.to(device) if dtype is torch.float32 else x
    with torch.device("meta"):
        assert classify(lambda x: factor * (PROBLEMS[name].f(x) + 1e6), x).kind == kind


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name, p in PROBLEMS.items() if p.minimizers and name != "powell_singular"]
)
def test_classic_minimizers_and_starts(name):
    problem = PROBLEMS[name]
    assert classify(problem.f, problem.minimizers[0]).kind == "minimum"
    assert classify(problem.f, problem.start).kind == "not critical"


@pytest.mark.parametrize(
    ("f", "x", "kind"),
    [
        (lambda x: x**3, 0, "inconclusive"),
        (lambda x: x**4, 0, "inconclusive"),
        (lambda x: (x - 1) ** 3, 1 + 1e-7, "inconclusive"),
        (lambda x: x + x.sin(), math.pi, "inconclusive"),
        (lambda x: (x @ x - 2) ** 2, [2**0.5, 0], "inconclusive"),
        (lambda x: (x @ x - 1) ** 2, [0.6, 0.8], "inconclusive"),
        (lambda x: x[0] ** 2, [0, 5], "inconclusive"),
        (lambda x: x[0] ** 2 - x[1] ** 2 + x[2] ** 3, [0, 0, 0], "saddle"),
        (lambda x: 1e-30 * x[0] * x[1] + x[2] ** 2, [0, 0, 0], "saddle"),
        (lambda x: x[0] ** 2 - 1e-30 * x[1] ** 2, [0, 0], "saddle"),
        (lambda x: (x + math.pi).cos() + 1, 0, "minimum"),
        (lambda x: 1e-30 * x, 0, "not critical"),
        (lambda x: (-x).exp(), 100, "not critical"),
        (lambda x: x**3 + 1e-14 * x, 1e-7, "not critical"),
        (lambda x: x[0] ** 2 + 1e-20 * x[1], [0, 0], "not critical"),
        (lambda x: (x[0] - 1e9) ** 2 + (x[1] - 1) ** 2, [1e9, 1.1], "not critical"),
        (lambda x: (x - 1e-20) ** 2, 0, "not critical"),
        (lambda x: x - x.log(), 3, "not critical"),
        (lambda x: x.sin(), 1e3, "not critical"),
    ],
)
def test_points_that_could_mislead(f, x, kind):
    assert classify(f, x).kind == kind


def test_eigenvalues_and_condition_number():
    found = classify(PROBLEMS["rosenbrock"].f, [1, 1])
    expected = np.linalg.eigvalsh(optimize.rosen_hess(np.ones(2)))
    assert found.eigenvalues.tolist() == pytest.approx(expected)
    assert found.condition_number == pytest.approx(expected[1] / expected[0])
    assert classify(lambda x: x[0] ** 2 + 3 * x[1], [0, 0]).condition_number == math.inf


def test_given_tolerances_are_literal():
    assert classify(torch.cos, 3.14, rtol=1e-3).kind == "minimum"
    assert classify(torch.cos, 3.14, atol=2e-3).kind == "minimum"
    assert classify(torch.cos, 3.141593, rtol=1e-9).kind == "not critical"
    assert classify(torch.square, 1e-9, atol=0).kind == "not critical"


def opaque_rosenbrock(x):
    return optimize.rosen(x.cpu().numpy())


@pytest.mark.slow
@given(st.lists(st.floats(-3, 3), min_size=2, max_size=4))
def test_finite_differences_match_the_formulas(x):
    model = taylor(finite_differences(opaque_rosenbrock), x)
    size = 1 + model.value.item()
    assert model.gradient.numpy() == pytest.approx(optimize.rosen_der(x), abs=1e-8 * size)
    assert model.hessian.numpy() == pytest.approx(optimize.rosen_hess(np.array(x)), abs=1e-5 * size)


def test_finite_differences_follow_dtype_and_device(device):
    x = torch.tensor([[0.5, 1], [0, -2]], device=device, requires_grad=True)
    with torch.device("meta"):
        f = finite_differences(lambda x, k: np.sin(k * x.cpu().numpy()).sum())
        f(x, 2).backward()
    torch.testing.assert_close(x.grad, 2 * (2 * x.detach()).cos(), atol=2e-4, rtol=0)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_finite_differences_under_torch_func():
    f, points = finite_differences(opaque_rosenbrock), vector([[1, 2], [0, 3]])
    hessians = torch.vmap(torch.func.hessian(f))(points)
    for hessian, x in zip(hessians, points.numpy(), strict=True):
        assert hessian.numpy() == pytest.approx(optimize.rosen_hess(x), abs=1e-3)


def test_each_derivative_is_computed_once():
    calls = []
    f = finite_differences(lambda x: calls.append(x) or opaque_rosenbrock(x))
    torch.autograd.functional.hessian(f, vector([1, 2, 3]))
    assert len(calls) == 1 + 4 * 3 + 4 * 3 * 4


@pytest.mark.parametrize(("x", "scale"), [(1e-7, 1), (1e-30, 1e-30), (1e30, 1)])
def test_finite_differences_near_an_edge_and_at_any_scale(x, scale):
    f = finite_differences(lambda x: x.log(), scale=scale)
    assert torch.func.grad(f)(vector(x)).item() * x == pytest.approx(1, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cg", "newton", "newton-cg", "lbfgs"])
def test_a_black_box_can_be_minimised(method):
    f = finite_differences(lambda x: opaque_rosenbrock(x) + 1)
    result = minimize(f, [-1.2, 1], method=method)
    assert result.x.tolist() == pytest.approx([1, 1], abs=1e-8)
    assert result.success, result.message


def test_a_black_box_can_be_fitted_and_classified():
    t = np.linspace(0, 1, 80)
    residuals = finite_differences(lambda p: np.exp(np.polyval(p.numpy(), t)) - np.exp(1 - 2 * t))
    fit = least_squares(residuals, [0, 0])
    assert fit.success
    assert fit.x.tolist() == pytest.approx([-2, 1], rel=1e-12)
    assert classify(finite_differences(opaque_rosenbrock), [1, 1]).kind == "minimum"


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: taylor(torch.sin, 0, order=3), ValueError, "order"),
        (lambda: taylor(torch.sin, []), ValueError, "empty"),
        (lambda: taylor(torch.sum, [1, 2])([1, 2, 3]), ValueError, "shape"),
        (lambda: taylor(lambda x: x.detach(), 1), TypeError, "finite_differences"),
        (lambda: classify(lambda x: x.item() ** 2, 1), TypeError, "finite_differences"),
        (lambda: classify(torch.sin, [1, 2]), ValueError, "one number"),
        (lambda: classify(torch.sin, 1, rtol=-1), ValueError, "rtol"),
        (lambda: classify(torch.sin, torch.ones(()).half()), TypeError, "float32"),
        (lambda: finite_differences(abs, scale=0), ValueError, "positive"),
        (lambda: finite_differences(abs, scale=[1, 2])([1, 2, 3]), ValueError, "shape"),
    ],
)
def test_bad_calls_are_explained(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_the_jacobian_of_cdist_is_right_though_vmap_gets_it_wrong():
    points = torch.tensor([[3.0, 4], [0, 2]], dtype=torch.float64)
    model = taylor(lambda x: torch.cdist(x[None], points)[0], [0, 0], order=1)
    np.testing.assert_allclose(model.gradient, [[-0.6, -0.8], [0, -1]])
