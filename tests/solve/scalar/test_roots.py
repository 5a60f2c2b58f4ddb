import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from reference import hard_roots
from torchopt_ext import Status, bisect, bracket_root, find_root, newton_root


def bracketed_newton(f, a, b, **options):
    return newton_root(f, a, bracket=(a, b), **options)


@pytest.fixture(params=[find_root, bisect, bracketed_newton])
def solve(request):
    return request.param


@pytest.mark.parametrize(
    ("f", "a", "b", "root"),
    [
        (lambda x: x**3 + x - 1, 0, 1, 0.6823278038280194),
        (lambda x: x.exp() - 3 * x, 0, 1, 0.6190612867359448),
        (lambda x: x.exp() - 3 * x, 1, 2, 1.5121345516578426),
        (lambda x: x.exp() - 5 * x, 0, 1, 0.259171101819074),
        (lambda x: x.exp() - 5 * x, 3, 2, 2.542641357773526),
        (lambda x: 3 * x**3 + x**2 - x - 5, 1, 2, 1.1697262198537242),
    ],
)
def test_known_roots(solve, f, a, b, root):
    found = solve(f, a, b)
    assert found.success is True and found.status is Status.CONVERGED
    assert found.x.item() == pytest.approx(root, rel=2e-15, abs=0)
    assert found.fun == f(found.x)
    assert found.bracket[0] <= found.x <= found.bracket[1]


@pytest.mark.parametrize(("dtype", "power"), [(torch.float32, 35), (torch.float64, 200)])
@pytest.mark.parametrize("shape", [torch.clone, torch.atan, lambda u: u.sign() * u.abs().sqrt()])
def test_full_accuracy_at_any_scale(solve, dtype, power, shape):
    roots = torch.tensor([0, 1.3 * 10.0**-power, -0.7, 1.7 * 10.0**power], dtype=dtype)
    info = torch.finfo(dtype)
    found = solve(lambda x, r: shape(x / 2 - r / 2), -info.max, info.max, args=(roots,))
    assert found.success.all() and found.x.dtype == dtype
    torch.testing.assert_close(found.x, roots, rtol=2 * info.eps, atol=info.tiny)
    assert found.nit.max() < 200


def test_sign_test_does_not_underflow(solve):
    found = solve(lambda x: 1e-25 * (x - 0.3), torch.tensor(0.0), 1)
    assert found.success and found.x.item() == pytest.approx(0.3, abs=1e-7)


def test_a_wider_value_does_not_underflow_to_a_root():
    found = find_root(lambda x: 1e-60 * (x.double() + 1), torch.tensor(0.0), 1)
    assert found.status is Status.BAD_BRACKET


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "a", "b"),
    [
        (lambda x: 1 / x, -1, 2),
        (lambda x: 1 / x, -1, 1),
        (torch.tan, 1, 2),
        (lambda x: (x - 0.5).sign() + 0.5, 0, 1),
        (lambda x: 1e-20 * (x.sign() - 0.9), -1, 2),
        (lambda x: torch.sinh(100 * (x - 1)) + torch.where(x > 1, 1, -1), 0.2, 1.8),
        (lambda x: 1 / (x - 0.3) + x**15, 0, 50),
        (lambda x: x.where(x > 0.3, -1), 0, 1),
        (lambda x: x - 0.3 + torch.where(x > 0.3, 1e-3, -1e-3), -1e6, 1e9),
    ],
)
@pytest.mark.parametrize(
    ("solve", "dtype"),
    [(find_root, torch.float64), (find_root, torch.float32), (bracketed_newton, torch.float32)],
)
def test_poles_and_jumps_are_not_roots(solve, f, a, b, dtype):
    found = solve(f, torch.tensor(a, dtype=dtype), b)
    assert found.status is Status.NOT_A_ROOT


@pytest.mark.parametrize(
    ("f", "root", "error"),
    [
        (lambda x: torch.tanh(1e13 * (x - 0.3)) - 0.1, 0.3, 1e-13),
        (lambda x: (x * x - 2).sign() * (x * x - 2).abs() ** (1 / 9), 2**0.5, 1e-15),
        (lambda x: (x - 0.7) ** 9, 0.7, 1e-15),
        (lambda x: x**3, 0, 1e-100),
        (lambda x: (x * x - 2) * torch.exp(-60 * x * x) * (x + 2), 2**0.5, 1e-15),
        (lambda x: x.exp() - 1 - 1e-10, 1e-10, 1e-15),
        (lambda x: (x + 1e6) - 1e6 - 0.3, 0.3, 1e-9),
        (lambda x: x.float().exp().double() - 2.1, math.log(2.1), 1e-6),
        (lambda x: sum(math.comb(7, k) * (-1.1) ** k * x ** (7 - k) for k in range(8)), 1.1, 0.03),
    ],
)
@pytest.mark.parametrize("solve", [find_root, bracketed_newton])
def test_steep_flat_and_noisy_roots_are_roots(solve, f, root, error):
    found = solve(f, -1, 3)
    assert found.success and abs(found.x - root) <= error


def test_a_loose_tolerance_still_tells_steep_from_broken(solve):
    assert solve(lambda x: torch.tanh(1e9 * (x - 0.3)), 0, 1, atol=1e-2).success
    assert solve(lambda x: x.sign() + 0.5, -1, 1, atol=0.1).status is Status.NOT_A_ROOT
    assert solve(torch.tan, 1, 2, atol=1e-2).status is Status.NOT_A_ROOT


def test_each_element_has_its_own_status(solve):
    a, b = [-1, 0.5, 2, 0, 1, 0.1, 1, math.nan], [2, 2, 3, 2, 2, 1, 1, 2]
    found = solve(torch.log, a, b)
    good = torch.tensor([False, True, False, True, True, True, True, False])
    assert torch.equal(found.success, good)
    assert (found.status[~good] == Status.BAD_BRACKET).all() and found.x[~good].isnan().all()
    assert (found.x[good] - 1).abs().max() < 1e-15
    assert found.nit[4:7].tolist() == [0, 0, 0]


def test_nan_inside_the_bracket(solve):
    def holed(x, root):
        return (x - root).where((x - 0.5).abs() > 0.1, math.nan)

    found = solve(holed, 0, 1, args=([0.2, 0.5, 0.9],))
    assert found.status.tolist() == [Status.CONVERGED, Status.NOT_FINITE, Status.CONVERGED]
    assert found.x[::2].tolist() == pytest.approx([0.2, 0.9])
    assert solve(lambda x: (x - 0.3) / (x - 0.3).abs(), -1, 2).status is Status.NOT_FINITE
    assert solve(lambda x: (x - 1) ** 2 / (x - 1), 0, 2).success
    assert solve(lambda x: x.expm1() / x - 2, -2, 2).x.item() == pytest.approx(1.2564312086261697)


def test_infinite_ends(solve):
    a, b = [0, -math.inf, -math.inf, 0, 5], [math.inf, 9, math.inf, 9, math.inf]
    found = solve(lambda x: x**3 - x**2 - 4, a, b)
    assert found.success.tolist() == [True] * 4 + [False]
    assert found.x[:4].tolist() == pytest.approx([2] * 4, rel=1e-15)
    assert solve(torch.sin, math.inf, math.inf).status is Status.BAD_BRACKET
    assert solve(lambda x: torch.exp(-x), 0, math.inf).status is Status.BAD_BRACKET


def test_stays_inside_and_counts_calls(solve):
    points = []
    found = solve(lambda x: points.append(x.item()) or x / 9 + (x > 1e-9) - 0.5, 0, 1)
    assert 0 <= min(points) <= max(points) <= 1 and found.nfev == len(points)


def test_limits(solve):
    found = solve(lambda x: x.exp() - 2, 0, 9, max_iter=3)
    assert found.status is Status.MAX_ITER and found.nit == 3
    rough, fine = (solve(lambda x: x.exp() - 2, 0, 9, atol=atol) for atol in (1e-2, 0))
    assert rough.success and abs(rough.x - math.log(2)) <= 1e-2 and rough.nit < fine.nit


def test_bisect_halves():
    points = []
    bisect(lambda x: points.append(x.item()) or x**3 + x - 1, 0, 1, max_iter=4)
    assert points == [0, 1, 0.5, 0.75, 0.625, 0.6875]


def test_calls_on_hard_problems():
    cases = [case for family in hard_roots.FAMILIES.values() for case in family]
    ours, theirs = np.sum([hard_roots.calls(*case) for case in cases], 0)
    assert ours <= 1.1 * theirs


@given(st.floats(-5, 5), st.floats(0.01, 30), st.floats(0, 3), st.floats(-100, 100))
def test_agrees_with_brentq(shift, rate, cubic, decades):
    def f(x, lib=torch):
        return 10**decades * (lib.tanh(rate * (x - shift)) + cubic * (x - shift) ** 3 - 0.5)

    root = brentq(f, -70, 70, args=(math,), xtol=1e-15)
    found = find_root(f, -70, 70)
    assert found.success and found.x.item() == pytest.approx(root, rel=1e-13, abs=1e-13)


@pytest.mark.parametrize(
    ("f", "x0", "root"),
    [
        (lambda x: x - 1e200, 0, 1e200),
        (lambda x: x + 3, 1e30, -3),
        (lambda x: x - 1, 0, 1),
        (lambda x: x - 1, 1, 1),
        (lambda x: x.log() + 400, 3, math.exp(-400)),
        (lambda x: (1 - x).sqrt() - 1e-3, -5, 1 - 1e-6),
    ],
)
def test_bracket_root_feeds_find_root(f, x0, root):
    wide = bracket_root(f, x0)
    assert wide.success
    assert find_root(f, *wide.bracket).x.item() == pytest.approx(root, rel=1e-13, abs=0)


def test_bracket_root_failures():
    assert bracket_root(lambda x: x * x + 1, 0).status is Status.BAD_BRACKET
    assert bracket_root(torch.exp, 0).status is Status.BAD_BRACKET
    assert bracket_root(torch.log, -1).status is Status.NOT_FINITE
    assert bracket_root(lambda x: x - 99, 0, max_iter=2).status is Status.MAX_ITER


def test_bracket_root_keeps_to_its_limits():
    points = []
    found = bracket_root(
        lambda x, r: points.append(x) or x - r, 0, args=([1.5, 2, 3],), lower=-1, upper=2, step=0.1
    )
    assert found.success.tolist() == [True, True, False]
    assert torch.cat(points).min() == -1 and torch.cat(points).max() == 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_end_at_which_f_underflows_is_no_root(dtype):
    a, b = torch.tensor([[0, -100, -100, 2, 1], [100, 2, 100, 100, 100]], dtype=dtype)
    found = find_root(lambda x: (x - 1) * (-x * x).exp(), a, b)
    assert found.status.tolist() == [0, 0, 0, Status.BAD_BRACKET, 0]
    assert found.x[found.success].tolist() == pytest.approx([1] * 4)
    floor = find_root(lambda x: (x - 1).relu() ** 2, a[0], 5)
    assert floor.success and floor.x == 0
