import pytest
import torch

from tests.lp.helpers import CATAN, close, each_method, inf
from torchopt_ext import linprog


def leaf(values):
    return torch.as_tensor(values, dtype=torch.float64).clone().requires_grad_()


@pytest.mark.slow
@pytest.mark.parametrize("maximize", [False, True])
def test_first_and_second_derivatives_match_finite_differences(maximize):
    c, A, E = torch.randn(2, 6), torch.randn(3, 6), torch.randn(1, 6)
    data = [c, A, 0.3 * torch.rand(2, 3), E, [0.1], -torch.rand(6), torch.rand(6)]

    def outputs(c, A, b, E, e, lower, upper):
        r = linprog(c, A, b, E, e, lower=lower, upper=upper, maximize=maximize)
        return r.fun, r.x, r.slack, r.ineqlin.marginals, r.eqlin.marginals, r.reduced_costs

    leaves = [leaf(values) for values in data]
    assert torch.autograd.gradcheck(outputs, leaves, fast_mode=True)
    assert torch.autograd.gradgradcheck(outputs, leaves, fast_mode=True)


@pytest.mark.slow
@each_method
def test_the_gradient_of_the_value_is_x_and_the_dual_values(method):
    c, A, b = (leaf(CATAN[name]) for name in ("c", "A_ub", "b_ub"))
    with torch.device("meta"):
        result = linprog(c, A, b, maximize=True, method=method)
    x, duals = leaf([5 / 3, 2, 2]), leaf([0, 2 / 3, 0, 1 / 3, 1 / 3])
    close(torch.autograd.grad(result.x[0], b, retain_graph=True)[0], [0, -1 / 3, 0, 1 / 3, 1 / 3])
    result.fun.backward()
    close(c.grad, x)
    close(b.grad, duals)
    close(A.grad, -duals[:, None] * x)


def test_at_a_degenerate_vertex_the_value_has_the_dual_values_as_a_subgradient():
    b = leaf([1, 1, 2])
    result = linprog([-1, -1], [[1, 0], [0, 1], [1, 1]], b)
    result.fun.backward()
    close(b.grad, result.ineqlin.marginals)


def test_redundant_equalities_and_bad_scales():
    total = leaf(2.0)
    b = total * torch.tensor([1e-8, 1e8], dtype=torch.float64)
    linprog([1, 2], A_eq=[[1e-8, 1e-8], [1e8, 1e8]], b_eq=b).x[0].backward()
    close(total.grad, 1)


def test_failed_problems_add_nothing_to_shared_gradients():
    A, c = leaf([[2.0]]), leaf([-1.0])
    b = leaf([[4], [-4], [inf], [-inf]])
    result = linprog(c, A, b)
    assert result.success.tolist() == [True, False, False, False]
    (result.fun.square().sum() + result.x.square().sum()).backward()  # NaN and inf flow back
    close(b.grad, [[4], [0], [0], [0]])
    close(A.grad, [[-8]])
    close(c.grad, [-8])


def test_torch_func_grad():
    gradient = torch.func.grad(lambda b: linprog(**CATAN | {"b_ub": b}).fun)(leaf(CATAN["b_ub"]))
    close(gradient, [0, 2 / 3, 0, 1 / 3, 1 / 3])


def test_no_rows_and_x_constant_in_c():
    c, upper = leaf([1, -1]), leaf([3, 4])
    linprog(c, upper=upper).x.sum().backward()
    close(upper.grad, [0, 1])
    close(c.grad, [0, 0])


def test_results_without_a_graph_can_enter_one():
    weights = leaf([1, 1, 1])
    result = linprog(**CATAN, record=True)
    (weights * result.x * result.pivots[-1].x).sum().backward()
    close(weights.grad, result.x.square())


def test_forward_mode():
    stock = torch.tensor(CATAN["b_ub"], dtype=torch.float64)
    sheep = torch.eye(5, dtype=torch.float64)[1]
    _, dual = torch.func.jvp(lambda b: linprog(**CATAN | {"b_ub": b}).fun, (stock,), (sheep,))
    close(dual, 2 / 3)
