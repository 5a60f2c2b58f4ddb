"""Transport problems whose masses differ by more digits than the arithmetic has."""

import numpy as np
import pytest
import torch

from tests.lp.helpers import close, inf
from torchopt_ext import Status, linprog, linprog_dual
from torchopt_ext.lp.problem import Answer, LinearProgram
from torchopt_ext.lp.refinement import Zoom
from torchopt_ext.lp.simplex.basis import Basis


def transport(supply, demand, cost):
    n, m = cost.shape[-2:]
    rows = torch.cat([torch.eye(n).repeat_interleave(m, 1), torch.eye(m).repeat(1, n)])
    masses = torch.cat([supply, demand], -1)
    return {"c": cost.flatten(-2), "A_eq": rows.to(cost.dtype), "b_eq": masses}


def distances(n, dtype=torch.float64):
    places = torch.arange(n, dtype=dtype)
    return (places[:, None] - places).abs()


def earth_movers_distance(supply, demand):
    return (supply.double() - demand.double()).cumsum(-1).abs().sum(-1)


def test_float32_masses_with_float64_costs():
    cost = torch.tensor([[0, 1], [1, 0], [2, 1]], dtype=torch.float64)
    problem = transport(torch.ones(3) / 3, torch.ones(2) / 2, cost)
    masses = problem.pop("b_eq")
    for form in (masses, masses.numpy(), list(masses), list(masses.numpy())):
        result = linprog(**problem, b_eq=form)
        assert result.x.dtype == torch.float64
        close(result.fun, 0.5, 1e-6)
    assert linprog(**problem, b_eq=masses.double()).status is Status.INFEASIBLE


def test_peaked_masses():
    draws = (torch.tensor(np.random.default_rng(seed).random(4)) for seed in (0, 1))
    supply, demand = ((300 * draw).softmax(0) for draw in draws)
    result = linprog(**transport(supply, demand, distances(4)))
    close(result.fun, earth_movers_distance(supply, demand))


def spread_masses(dtype):
    """Twelve pairs of distributions, each with masses from 1e-25 to 1 in a random order."""
    exponents = torch.linspace(-25, 0, 5, dtype=dtype)[torch.rand(2, 12, 5).argsort()]
    return torch.nn.functional.normalize(10 ** (exponents + torch.rand(2, 12, 5)), p=1, dim=-1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["simplex", "interior-point"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-5)])
def test_every_mass_is_moved_across_25_orders_of_magnitude(method, dtype, tolerance):
    supply, demand = spread_masses(dtype)
    result = linprog(**transport(supply, demand, distances(5, dtype)), method=method)
    close(result.fun, earth_movers_distance(supply, demand), tolerance)
    plan = result.x.view(-1, 5, 5)
    torch.testing.assert_close((plan.sum(2), plan.sum(1)), (supply, demand), rtol=tolerance, atol=0)


def test_the_dual_form_has_such_masses_as_its_costs():
    supply, demand = (58 * torch.rand(2, 12, 5, dtype=torch.float64)).softmax(-1)
    result = linprog(**linprog_dual(**transport(supply, demand, distances(5))))
    close(result.fun, earth_movers_distance(supply, demand))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_masses_give_way_by_their_rounding_and_no_more(dtype):
    supply, demand = torch.randn(2, 8, 3).softmax(-1).to(dtype)
    problem, eps = transport(supply, demand, distances(3)), torch.finfo(dtype).eps
    close(linprog(**problem).fun, earth_movers_distance(supply, demand), 4 * eps)
    assert (linprog(**problem, rtol=1e-6).status == Status.INFEASIBLE).any()
    short = linprog(**transport(supply, demand * (1 + 8 * eps), distances(3)))
    assert (short.status == Status.INFEASIBLE).all()


@pytest.mark.slow
def test_crossover_does_not_pivot_once_for_each_variable_of_a_wide_optimal_face():
    places = torch.linspace(0, 1, 24, dtype=torch.float64)
    supply, demand = ((-80 * (places - centre) ** 2).softmax(0) for centre in (0.2, 0.8))
    result = linprog(**transport(supply, demand, distances(24)), method="interior-point")
    close(result.fun, earth_movers_distance(supply, demand))
    assert result.nit < 200


def test_a_real_shortage_stays_infeasible():
    supply = torch.tensor([1e-25, 1e-12, 1], dtype=torch.float64)
    result = linprog(**transport(supply, supply.flip(0) * (1 + 1e-8), distances(3)))
    assert result.status is Status.INFEASIBLE


@pytest.mark.parametrize("row", [3.0, 5.0], ids=["between its limits", "on a limit"])
def test_a_zoom_goes_on_from_the_last_point_though_a_row_has_no_dual_value(row):
    # x + y <= 5 is nonbasic at `row` and -x <= -1 at its limit, so the point is (1, row - 1).
    c, A = torch.zeros(1, 2), torch.tensor([[[1.0, 1], [-1, 0]]])
    lower, upper = torch.tensor([[[0, 0, -inf, -inf]], [[inf, inf, 5, -1]]])
    problem = LinearProgram(c.double(), A.double(), lower.double(), upper.double())
    answer = Answer.start(problem)
    answer.basic, answer.values = ~answer.basic, problem.c.new_tensor([[0, 0, row, -1]])
    zoom = Zoom.on(problem, answer.x, answer, 1e-11)
    zoomed, start = zoom.apply(problem, answer)
    step = Basis(zoomed, start.basic).point(start.values.clamp(zoomed.lower, zoomed.upper))
    close(zoom.unit * step, [[1, row - 1]])
