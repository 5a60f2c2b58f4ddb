import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from torchopt_ext import Status, bracket_minimum, find_minimum, golden_section


@pytest.fixture(params=[find_minimum, golden_section])
def solve(request):
    return request.param


def wavy(x):
    return x**2 * torch.cos((x + 3 * math.pi) / 4)


def test_known_minimum(solve):
    points = []
    found = solve(lambda x: points.append(x) or wavy(x), 0, 10)
    assert found.status is Status.CONVERGED and found.nfev == len(points)
    assert found.x.item() == pytest.approx(6.650577, abs=1e-6)
    assert found.fun.item() == pytest.approx(-28.27507993917309, rel=1e-15)
    assert found.bracket[0] <= found.x <= found.bracket[1]


def test_golden_section_shrinks_by_its_ratio_with_one_evaluation():
    short, long = (golden_section(wavy, 0, 10, max_iter=count) for count in (5, 15))
    assert long.status is Status.MAX_ITER and long.nfev - short.nfev == 10
    width = (long.bracket[1] - long.bracket[0]).item()
    assert width == pytest.approx(10 * ((5**0.5 - 1) / 2) ** 15)


def test_parabolas_save_calls():
    assert find_minimum(wavy, 0, 10).nfev < golden_section(wavy, 0, 10).nfev / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "a", "b", "x"),
    [
        (lambda x: 1e6 + (x - 1.1) ** 2, 3, 0, 1.1),
        (lambda x: x * x - 2.2 * x + 1.21, 0, 3, 1.1),
        (lambda x: 1 + (x - 1.1) ** 4, 0, 3, 1.1),
        (lambda x: (x - 1.1).abs(), 0, 3, 1.1),
        (lambda x: (x - 1.1).abs().sqrt(), 0, 3, 1.1),
        (torch.cosh, -1e5, 3e5, 0),
        (lambda x: (x - 1e-200) ** 2, -1, 2, 1e-200),
        (lambda x: (x / 1e200 - 1.5) ** 2, 0, 1e201, 1.5e200),
        (lambda x: (x - 1e9 - 0.25) ** 2, 1e9, 1e9 + 1, 1e9 + 0.25),
        (lambda x: x - x.log(), -10, 2, 1),
        (lambda x: x * x.log(), 0, math.inf, 1 / math.e),
        (lambda x: (x + 77) ** 2, -math.inf, math.inf, -77),
        (lambda x: -torch.exp(-1e8 * (x - 1e-4) ** 2), -1e-3, 1e-3, 1e-4),
        (torch.cos, -math.pi / 2, 2 * math.pi, math.pi),
    ],
)
def test_full_accuracy(solve, f, a, b, x):
    found = solve(f, a, b)
    assert found.success and found.x.item() == pytest.approx(x, rel=1e-15, abs=1e-300)


def test_float32(solve, device):
    c = torch.linspace(0.1, 9, 50, device=device)
    found = solve(lambda x, c: x - c * x.log(), 0.01, 10, args=(c,))
    assert found.success.all()
    torch.testing.assert_close(found.x, c, rtol=4e-7, atol=0)


@pytest.mark.parametrize("opaque", [False, True])
def test_minimum_on_a_bound(solve, opaque):
    points = []

    def f(x, c):
        points.append(x.detach())
        return ((x.numpy() - c.numpy()) if opaque else (x - c)) ** 2

    found = solve(f, [0, 0, 0, 1], 1, args=([5, -5, 0.5, 5],))
    assert found.success.all() and found.x[[0, 1, 3]].tolist() == [1, 0, 1]
    assert found.x[2].item() == pytest.approx(0.5, abs=1e-7)
    assert torch.cat(points).min() >= 0 and torch.cat(points).max() <= 1


def test_never_higher_than_an_end(solve):
    assert solve(lambda x: x**3 - 3 * x, -3, 6).x == -3


def test_slopes_do_not_lead_over_a_jump(solve):
    found = solve(lambda x: (x - 2) ** 2 + 5 * (x > 1), 0, 1.5)
    assert found.success and found.fun.item() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("f", "a", "b", "status"),
    [
        (torch.log, 0, 1, Status.UNBOUNDED),
        (lambda x: 1 / x, -2, 1, Status.UNBOUNDED),
        (torch.tan, 1.4, 2, Status.UNBOUNDED),
        (lambda x: (x * x - 2).abs().log(), 0, 2, Status.UNBOUNDED),
        (lambda x: -x, 0, math.inf, Status.UNBOUNDED),
        (torch.log, -2, -1, Status.NOT_FINITE),
        (lambda x: x.where(x > 0.3, math.nan), 0, 1, Status.NOT_FINITE),
        (torch.square, math.nan, 1, Status.BAD_BRACKET),
    ],
)
def test_failures(f, a, b, status):
    assert find_minimum(f, a, b).status is status


def test_a_loose_tolerance(solve):
    found = solve(wavy, 0, 10, atol=1e-2)
    assert found.success and abs(found.x - 6.650577) < 1e-2
    assert found.nfev < solve(wavy, 0, 10).nfev


@given(st.floats(-3, 3), st.floats(0.1, 5), st.floats(0, 2))
def test_agrees_with_scipy(centre, rate, quartic):
    def f(x, lib=torch):
        return lib.exp(rate * (x - centre)) - 2 * x + quartic * x**4

    peer = minimize_scalar(f, bounds=(-4, 4), args=(math,), options={"xatol": 1e-10})
    found = find_minimum(f, -4, 4)
    assert found.success and found.fun <= peer.fun + 1e-13
    assert found.x.item() == pytest.approx(peer.x, abs=1e-5)


@pytest.mark.parametrize(
    ("f", "x0", "lowest"),
    [
        (torch.cos, 0, -1),
        (torch.cos, 0.1, -1),
        (lambda x: x - x.log(), 30, 1),
        (lambda x: (x / 1e100 - 1).abs(), 0, 0),
    ],
)
def test_bracket_minimum_feeds_find_minimum(f, x0, lowest):
    wide = bracket_minimum(f, x0)
    a, b = wide.bracket
    assert wide.success and a < wide.x < b and f(a) > wide.fun < f(b)
    assert find_minimum(f, a, b).fun.item() == pytest.approx(lowest, abs=1e-15)


def test_bracket_minimum_limits_and_failures():
    found = bracket_minimum(lambda x: -x, 0, upper=3)
    assert found.success and found.x == found.bracket[1] == 3
    assert bracket_minimum(lambda x: x, 0).status is Status.UNBOUNDED
    assert bracket_minimum(lambda x: x**3, 0).status is Status.UNBOUNDED
    assert bracket_minimum(torch.exp, 0).status is Status.BAD_BRACKET
    assert bracket_minimum(torch.sqrt, 1).status is Status.NOT_FINITE
