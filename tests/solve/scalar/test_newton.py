import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import fsolve

from reference import minpack
from torchopt_ext import Status, find_root, newton_root, newton_system


def as_system(f, x0, **options):
    return newton_system(f, torch.as_tensor(x0, dtype=torch.float64)[None], **options)


def test_textbook_iterates():
    for count, x in enumerate([2, 3.0928767651115505, 2.706969673967313]):
        found = newton_root(lambda x: x.exp() - 5 * x, 2, max_iter=count)
        assert found.x.item() == pytest.approx(x, rel=1e-15)
        assert found.status is Status.MAX_ITER and found.nit == count


def test_iteration_count_for_each_start(device):
    starts = torch.linspace(-2, 2, 150, device=device)
    found = newton_root(lambda x: x**3 - 2, starts)
    assert found.success.all() and (found.x - 2 ** (1 / 3)).abs().max() < 3e-7
    for i in (0, 74, 149):
        assert found.nit[i] == newton_root(lambda x: x**3 - 2, starts[i]).nit
    assert found.nit[74] > 5 * found.nit[120]


def test_fprime_replaces_autograd():
    def f(x):
        return np.cos(x.numpy()) - x.numpy()

    found = newton_root(f, [0, 1], fprime=lambda x: -x.sin() - 1)
    assert found.x.tolist() == pytest.approx([0.7390851332151607] * 2, rel=1e-15)
    assert newton_root(lambda x: 2 * x - 1, [3, 4], fprime=lambda x: 2).x.tolist() == [0.5, 0.5]
    assert not newton_root(lambda x: x - 1, 3, fprime=lambda x: 1e30).success
    with pytest.raises(TypeError, match="fprime"):
        newton_root(lambda x: x.detach() - 1, 0)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("solve", [newton_root, as_system])
def test_numpy_inside_f_is_explained(solve):
    with pytest.raises(RuntimeError, match=r"torch\.as_tensor"):
        solve(lambda x: np.exp(x) - 2, 1)


@pytest.mark.slow
def test_hard_runs_from_minpack():
    hard = "chebyquad, n = 6, 100", "powell_badly_scaled", "brown_almost_linear, n = 40"
    runs = [run for run in minpack.runs() if run.name.startswith(hard)]
    assert len(runs) == 4
    for run in runs:
        found = newton_system(run.f, run.start)
        assert found.success and run.f(found.x).abs().max() < 1e-12


def test_a_bracket_ends_a_cycle():
    def f(x):
        return x**3 - 2 * x + 2

    assert newton_root(f, 0).status is Status.MAX_ITER
    found = newton_root(f, 0, bracket=(-3, 0))
    assert found.x.item() == pytest.approx(-1.769292, abs=1e-6) and found.nit < 12


@pytest.mark.slow
@pytest.mark.parametrize("solve", [newton_root, as_system])
@pytest.mark.parametrize(
    ("f", "x0"),
    [
        (lambda x: x**2 + 1, 0.7),
        (lambda x: x**2 + 1, 0),
        (lambda x: 1e40 * x**2 + 1, 1e-19),
        (lambda x: (x - 1) ** 2 + 1e-20, 2),
        (lambda x: torch.exp(-x), 730),
        (lambda x: x * torch.exp(-x), 1.0001),
        (lambda x: x.sin() + 2, 1e17),
        (lambda x: 1 / x.cos(), math.pi / 2),
        (lambda x: x + torch.where(x > 0, 1e-3, -1e-3), 1),
        (torch.log, -1),
    ],
)
def test_no_false_roots(solve, f, x0):
    assert not solve(f, x0, max_iter=50).success
    assert not solve(f, x0, atol=1e-3, max_iter=14).success


@pytest.mark.slow
@pytest.mark.parametrize("solve", [newton_root, as_system])
@pytest.mark.parametrize(
    ("f", "x0", "root", "error"),
    [
        (torch.log, 30, 1, 1e-15),
        (torch.sin, 0.5, 0, 0),
        (lambda x: torch.sinh(400 * (x - 1)), 1.1, 1, 1e-15),
        (torch.sin, math.pi, math.pi, 0),
        (lambda x: x * x, 0, 0, 0),
        (lambda x: x * x, 1e-150, 0, 1e-153),
        (lambda x: (x - 1) ** 3, 1 + 1e-9, 1, 1e-14),
        (lambda x: x.sin() ** 2, 3, math.pi, 1e-14),
        (lambda x: x.exp() - 1 - 1e-10, 0, 1e-10, 1e-15),
        (lambda x: (x + 1e6) - 1e6 - 0.3, 1, 0.3, 1e-9),
        (lambda x: (x * 1e200) ** 2 - 2, 1e-200, 2**0.5 * 1e-200, 1e-215),
        (lambda x: (x / 1e200) ** 2 - 2, 1e200, 2**0.5 * 1e200, 1e185),
    ],
)
def test_awkward_roots(solve, f, x0, root, error):
    found = solve(f, x0)
    assert found.success and abs(found.x - root) <= error


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_multiple_roots_drowned_in_rounding(dtype):
    def cube(x, r):
        return x**3 - 3 * r * x * x + 3 * r * r * x - r**3

    r = torch.linspace(0.2, 2, 300, dtype=dtype)
    for found in (newton_root(cube, 1.5 * r, args=(r,)), find_root(cube, -1, 4, args=(r,))):
        assert found.success.all()
        torch.testing.assert_close(found.x, r, rtol=4 * torch.finfo(dtype).eps ** (1 / 3), atol=0)


def test_a_huge_step_is_cut_down():
    assert as_system(lambda x: x.exp() - 2, -60).success


def test_statuses_in_a_batch():
    found = newton_root(lambda x: x**3 - 2, [1, 0, math.nan])
    assert found.status.tolist() == [Status.CONVERGED, Status.SINGULAR, Status.NOT_FINITE]


def helical_valley(x):
    angle = torch.atan(x[1] / x[0]) / (2 * math.pi) + 0.5 * (x[0] < 0)
    return [10 * (x[2] - 10 * angle), 10 * (x[:2].norm() - 1), x[2]]


def broyden_tridiagonal(x):
    padded = torch.nn.functional.pad(x, (1, 1))
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("f", "x0"),
    [
        (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1]),
        (lambda x: [1e4 * x[0] * x[1] - 1, (-x).exp().sum() - 1.0001], [0, 1]),
        (lambda x: [x[0] * x[1] - 1, x[0] + 2 * x[1] - 5], [0, 0]),
        (lambda x: [1e20 * (x[0] - x[1]), 1e-20 * (x.square().sum() - 3)], [3, 1]),
        (helical_valley, [-1, 0, 0]),
        (broyden_tridiagonal, [-1] * 12),
        (torch.atan, [10, -300]),
    ],
)
def test_classic_systems(f, x0, dtype):
    def vector(x):
        value = f(torch.as_tensor(x))
        return torch.stack(value) if isinstance(value, list) else value

    found = newton_system(f, torch.tensor(x0, dtype=dtype))
    assert found.status is Status.CONVERGED and found.x.dtype == dtype
    x = found.x.double()
    error = torch.linalg.solve(torch.autograd.functional.jacobian(vector, x), vector(x))
    assert error.abs().max() < 1e4 * torch.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_powells_singular_system(dtype):
    found = newton_system(minpack.powell_singular, torch.tensor([3.0, -1, 0, 1], dtype=dtype))
    assert found.success and found.x.abs().max() < 1e-15 and found.nfev < 100


@pytest.mark.parametrize("solve", [newton_root, as_system])
@pytest.mark.parametrize(
    ("f", "root"),
    [(lambda x: x**5, 0), (lambda x: x * x.sin(), 0), (lambda x: (x - 2) ** 3 * (x + 9), 2)],
)
def test_multiple_roots_end_promptly(solve, f, root):
    found = solve(f, 1)
    assert found.success and found.x.item() == pytest.approx(root, abs=1e-14) and found.nit < 60


@pytest.mark.slow
def test_least_squares_rescues_a_system_that_newton_fails_on(device):
    def brown(x):
        first = x[..., :-1] + x.sum(-1, keepdim=True) - 31
        return torch.cat([first, x.prod(-1, keepdim=True) - 1], -1)

    starts = torch.tensor([[0.5], [1.001], [math.nan]], dtype=torch.float64, device=device)
    found = newton_system(brown, starts.expand(3, 30))
    assert found.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NOT_FINITE]
    assert brown(found.x[:2]).abs().max() < 1e-12


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@torch.inference_mode()
def test_a_failed_rescue_is_no_success(dtype):
    weight = torch.tensor([[1], [-1], [-2]], dtype=dtype)
    found = newton_system(lambda x: weight * x.abs() - 1, torch.tensor([0.7], dtype=dtype))
    assert found.success.tolist() == [True, False, False]


def test_too_large_a_system_raises_before_any_jacobian():
    with pytest.raises(ValueError, match=r"GB.*minimize.*max_memory"):
        newton_system(lambda x: x**3 + x - 1, torch.zeros(10**6))
    with pytest.raises(ValueError, match="in parts"):
        newton_system(lambda x: x - 1, torch.zeros(9, 2), max_memory=100)
    assert newton_system(lambda x: x - 1, torch.zeros(2), max_memory=math.inf).success


def test_singular_systems():
    assert not newton_system(lambda x: [x.sum() - 1, x.sum() - 2], [0, 0]).success
    found = newton_system(lambda x: [x.sum() - 1, 2 * x.sum() - 2], [0, 0])
    assert found.success and found.x.sum().item() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_systems_that_only_rounding_makes_regular(dtype):
    A = (torch.randint(-5, 6, (50, 5, 4)) @ torch.randint(-5, 6, (50, 4, 5))).to(dtype) / 10
    b = torch.randn(50, 5, dtype=dtype)

    def solve(b):
        return newton_system(lambda x: (A * x[:, None]).sum(-1) - b, torch.zeros_like(b))

    assert (solve(b).status == Status.SINGULAR).all()
    consistent = solve((A * b[:, None]).sum(-1))
    assert consistent.success.all() and consistent.fun.abs().max() < 1e3 * torch.finfo(dtype).eps


def test_a_batch_of_systems(device):
    radius = torch.tensor([[1.0, 2.0], [math.nan, -1.0]], device=device)

    def f(x):
        return [x.square().sum(-1) - radius, x[..., 0] - x[..., 1]]

    found = newton_system(f, torch.tensor([1.0, 2.0], device=device))
    assert found.success.tolist() == [[True, True], [False, False]]
    torch.testing.assert_close(found.x[0], (radius[0, :, None] / 2).sqrt().expand(2, 2))
    assert newton_system(lambda x: x - 1, torch.zeros(0, 3)).x.shape == (0, 3)


def test_malformed_systems():
    with pytest.raises(ValueError, match="newton_root"):
        newton_system(torch.sin, 1.0)
    with pytest.raises(ValueError, match="as many equations"):
        newton_system(lambda x: x[:2], [1, 2, 3])


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_systems_agree_with_fsolve(seed, n):
    rng = np.random.default_rng(seed)
    w, b = rng.normal(size=(n, n)), rng.normal(size=n)
    w *= 0.9 / np.linalg.norm(w, 2)
    expected = fsolve(lambda x: x - np.tanh(w @ x + b), np.zeros(n), full_output=True)[0]
    found = newton_system(lambda x, w, b: x - torch.tanh(w @ x + b), np.zeros(n), args=(w, b))
    assert found.success
    np.testing.assert_allclose(found.x, expected, atol=1e-7)
