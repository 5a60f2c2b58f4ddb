import pytest
import torch

from tests.lp.helpers import CATAN, close
from torchopt_ext import Status, ellipsoid_method, linprog
from torchopt_ext.lp import driver


def ball(centre, radius=1.0):
    def oracle(x):
        normal = torch.nn.functional.normalize(x - centre, dim=-1)
        return normal, (normal * centre).sum(-1) + radius

    return oracle


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2, 5])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_a_batch_of_balls(n, dtype, tolerance):
    c, centre = torch.randn(2, 4, n, dtype=dtype)
    with torch.device("meta"):
        result = ellipsoid_method(c, ball(centre), 0, 10, maximize=True)
    assert result.success.all() and result.x.dtype == dtype
    close(result.fun, (c * centre).sum(-1) + c.norm(dim=-1), tolerance)


def test_a_set_with_infinitely_many_constraints():
    """The least t that makes tI - S positive semidefinite is the largest eigenvalue."""
    S = torch.tensor([[2.0, 1.0], [1.0, 2.0]], dtype=torch.float64)

    def oracle(t):
        values, vectors = torch.linalg.eigh(t * torch.eye(2) - S)
        return None if values[0] >= 0 else ([-1.0], -vectors[:, 0] @ S @ vectors[:, 0])

    close(ellipsoid_method([1], oracle, 0, 100).fun, 3)


def test_atol_is_literal():
    rough, fine = (ellipsoid_method([3, 4], ball(0.0), 0.5, 9, atol=atol) for atol in (1e-2, 1e-8))
    assert 0 <= rough.fun + 5 <= 1e-2 and 0 <= fine.fun + 5 <= 1e-8 and rough.nit < fine.nit


def line(x):
    return ([1.0, 1.0], 0.3) if x.sum() > 0.3 else ([-1.0, -1.0], -0.3 - 1e-16)


@pytest.mark.parametrize(
    ("oracle", "options", "status"),
    [
        (ball(50.0), {}, Status.INFEASIBLE),
        (lambda x: None, {}, Status.BAD_BRACKET),
        (line, {}, Status.PRECISION_LIMIT),
        (ball(1.0), {"max_iter": 3}, Status.MAX_ITER),
        (lambda x: (x * torch.nan, 0), {}, Status.NOT_FINITE),
    ],
)
def test_each_way_to_fail(oracle, options, status):
    assert ellipsoid_method([1, 2], oracle, 0, 10, **options).status is status


def test_zero_costs_find_a_feasible_point():
    result = ellipsoid_method([0, 0], ball(3.0, 0.01), 0, 10)
    assert result.success and (result.x - 3).norm() <= 0.01


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (([1, 2], ball(0.0), 0, -1), "positive"),
        (([1, 2], ball(0.0), [0, 0, 0], 1), "broadcast"),
        (([1, 2], lambda x: ([1, 2, 3], 0), 0, 1), "oracle must return"),
        (([1, 2], lambda x: True, 0, 1), "oracle must return"),
    ],
)
def test_a_malformed_call(arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        ellipsoid_method(*arguments)


def test_in_linprog_it_is_at_the_optimum_before_any_pivot(monkeypatch):
    gaps, real = [], driver.simplex

    def spy(problem, start, *rest):
        end = real(problem, start, *rest)
        gaps.append(float((end.x - start.x).abs().max()))
        return end

    monkeypatch.setattr(driver, "simplex", spy)
    assert linprog(**CATAN, method="ellipsoid").success
    assert len(gaps) == 1 and gaps[0] < 1e-6


@pytest.mark.parametrize(("scale", "radius"), [(1e-25, 10), (1e25, 10), (1, 1e7)])
def test_the_sizes_of_the_costs_and_of_the_ball_do_not_matter(scale, radius):
    result = ellipsoid_method(scale * torch.tensor([3.0, 4.0]), ball(0.0), 0, radius)
    assert result.success
    close(result.fun / scale, -5, 1e-4)
