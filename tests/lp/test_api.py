"""What a caller of `linprog` sees, by every method."""

import dataclasses

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.lp.helpers import CATAN, awkward, close, each_method, inf, scipy_solution, stacked
from torchopt_ext import Result, Status, linprog
from torchopt_ext.lp import api, driver

nan = float("nan")


@each_method
def test_catan_and_its_dual_values(method):
    result = linprog(**CATAN, method=method)
    assert isinstance(result, Result) and result.success is True and isinstance(result.nit, int)
    close(result.x, [5 / 3, 2, 2])
    close(result.fun, 17 / 3)
    close(result.ineqlin.marginals, [0, 2 / 3, 0, 1 / 3, 1 / 3])
    close(result.slack, [1, 0, 2 / 3, 0, 0])
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.ray = None


@each_method
def test_catan_when_a_settlement_costs_wheat(method):
    A = [[0, 0, 1], [0, 1, 1], [2, 1, 1], [3, 1, 0], [0, 0, 1]]
    close(linprog(**CATAN | {"A_ub": A}, method=method).fun, 5)


@pytest.mark.parametrize("method", ["simplex", "interior-point"])
@pytest.mark.parametrize("sign", [1, -1])
def test_fields_have_scipys_names_and_signs(method, sign):
    rng = np.random.default_rng(3)
    problem = {"c": rng.normal(size=8), "A_ub": rng.normal(size=(4, 8)), "b_ub": rng.random(4)}
    problem |= {"A_eq": rng.normal(size=(2, 8)), "b_eq": rng.random(2)}
    problem |= {"lower": -rng.random(8), "upper": rng.random(8)}
    expected = scipy_solution(problem)
    result = linprog(**problem | {"c": sign * problem["c"]}, maximize=sign < 0, method=method)
    for name in ("x", "slack", "con"):
        close(getattr(result, name), expected[name])
    for name in ("ineqlin", "eqlin", "lower", "upper"):
        assert expected[name].marginals.any()
        close(getattr(result, name).residual, expected[name].residual)
        close(getattr(result, name).marginals, sign * expected[name].marginals)
    close(result.reduced_costs, result.lower.marginals + result.upper.marginals)


CORNERS = {
    "no constraints": ({"c": [1, 2]}, 0),
    "no constraints, unbounded": ({"c": [1, -2]}, -inf),
    "nothing at all": ({"c": [0, 0], "lower": None}, 0),
    "a box": ({"c": [1, -2], "lower": -1, "upper": [3, 4]}, -9),
    "empty lists": ({"c": [1], "A_ub": [], "b_ub": [], "lower": 2}, 2),
    "fixed": ({"c": [1, 1], "A_ub": [[1, -1]], "b_ub": 0, "lower": [2, 0], "upper": [2, 9]}, 4),
    "fixed too high": ({"c": [1], "A_ub": [[1]], "b_ub": [1], "lower": 2, "upper": 2}, inf),
    "crossed bounds": ({"c": [1, -1], "lower": [1, 0], "upper": [0, inf]}, inf),
    "lower is inf": ({"c": [1], "lower": inf}, inf),
    "a row turned off": ({"c": [-1], "A_ub": [[1], [1]], "b_ub": [inf, 2]}, -2),
    "b_ub is -inf": ({"c": [1], "A_ub": [[1]], "b_ub": [-inf]}, inf),
    "b_eq is inf": ({"c": [1], "A_eq": [[1]], "b_eq": [inf]}, inf),
    "0x = 3": ({"c": [1], "A_eq": [[0]], "b_eq": [3]}, inf),
    "0x = 0": ({"c": [1], "A_eq": [[0]], "b_eq": [0]}, 0),
    "0x <= -tiny": ({"c": [1], "A_ub": [[0], [1]], "b_ub": [-1e-12, 1e6]}, inf),
    "a zero column": ({"c": [1, -1e-9], "A_ub": [[1, 0]], "b_ub": [1]}, -inf),
    "no primal, no dual": ({"c": [-1, -1], "A_ub": [[1, -1], [-1, 1]], "b_ub": [-1, -1]}, inf),
    "redundant": ({"c": [1, 2], "A_eq": [[1, 1], [2, 2], [3, 3]], "b_eq": [1, 2, 3]}, 1),
    "inconsistent": ({"c": [1, 2], "A_eq": [[1, 1], [2, 2]], "b_eq": [1, 2 + 1e-8]}, inf),
    "a line of optima": ({"c": [1, 1], "A_eq": [[1, 1]], "b_eq": [2], "lower": -inf}, 2),
    "1e30 for infinity": ({"c": [-1, 1], "A_eq": [[1, 1]], "b_eq": [2], "upper": 1e30}, -2),
    "far away": ({"c": [-1, 0], "A_ub": [[1, -1], [-1, 1 + 2**-20]], "b_ub": [0, 1]}, -(2**20)),
    "hidden by a big row": (
        {"c": [-1, 0], "A_ub": [[1, 0], [0, 1], [0, -1]], "b_ub": [1e8, 1e-8, -2e-8]},
        inf,
    ),
}


@pytest.mark.slow
@each_method
@pytest.mark.parametrize("name", CORNERS)
def test_corner_cases(name, method):
    problem, optimum = CORNERS[name]
    result = linprog(**problem, method=method)
    expected = {inf: Status.INFEASIBLE, -inf: Status.UNBOUNDED}.get(optimum, Status.CONVERGED)
    assert result.status is expected
    close(result.fun, optimum)


def test_an_infeasible_result_mentions_the_bounds_where_they_apply():
    assert "x >= 0" in linprog([1], [[1]], [-1]).message
    assert "x >= 0" not in linprog([1], [[1], [-1]], [-1, 0], lower=-inf).message
    assert "above its upper" in linprog([1], lower=2, upper=1).message


@each_method
def test_one_batch_mixes_statuses(method, device):
    A = torch.tensor([[[1.0]], [[1.0]], [[-1.0]], [[1.0]]], device=device)
    b, upper = [[2], [-2], [2], [2]], [[inf], [inf], [inf], [-1]]
    with torch.device("meta"):
        result = linprog([1], A, b, upper=upper, maximize=True, method=method)
    statuses = [Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED, Status.INFEASIBLE]
    assert result.status.tolist() == statuses
    assert result.x.dtype == torch.float32 and result.x.device == A.device
    close(result.fun, [2, -inf, inf, -inf])
    close(result.ineqlin.marginals[:, 0], [1, nan, nan, nan])
    close(result.farkas_ub[:, 0], [nan, 1, nan, 0])
    close(result.ray[:, 0], [nan, nan, 1, nan])


def test_batch_dimensions_broadcast_across_chunks(monkeypatch):
    monkeypatch.setattr(driver, "CPU_CHUNK", 40)
    c, A, b = torch.randn(2, 1, 4).double(), torch.rand(3, 4).double(), torch.rand(5, 3).double()
    upper = torch.rand(5, 1).double()
    copies = [value.clone() for value in (c, A, b, upper)]
    result = linprog(c, A, b, upper=upper)
    assert result.x.shape == (2, 5, 4) and result.nit.shape == (2, 5)
    for i, j in np.ndindex(2, 5):
        problem = {"c": c[i, 0].numpy(), "A_ub": A.numpy(), "b_ub": b[j].numpy()}
        close(result.x[i, j], scipy_solution(problem | {"lower": 0, "upper": float(upper[j])}).x)
    assert all(map(torch.equal, copies, (c, A, b, upper)))


@each_method
def test_an_empty_batch(method):
    c = torch.zeros(0, 3, requires_grad=True)
    result = linprog(c, torch.ones(2, 3), 1, method=method)
    assert result.x.shape == (0, 3) and result.slack.shape == (0, 2) and result.status.shape == (0,)
    result.fun.sum().backward()


@each_method
@pytest.mark.parametrize("max_iter", [0, 1])
def test_running_out_of_iterations(method, max_iter):
    result = linprog(-torch.rand(20), torch.randn(40, 20), 1, method=method, max_iter=max_iter)
    assert result.status is Status.MAX_ITER and result.nit == max_iter and result.x.isnan().all()


def test_auto_picks_by_size(monkeypatch):
    calls, real = [], driver.interior_point
    monkeypatch.setattr(driver, "interior_point", lambda *a: calls.append(a[0].m) or real(*a))
    for m, n in [(20, 30), (120, 130), (5000, 3)]:
        assert linprog(-torch.rand(n), torch.rand(m, n), 1).success
    assert calls == [120]


@pytest.mark.slow
@each_method
def test_float32_transport_whose_sums_differ_by_rounding(method):
    supply, demand = (3 * torch.randn(2, 12, 3)).softmax(-1)
    assert (supply.double().sum(-1) != demand.double().sum(-1)).any()
    A = torch.cat([torch.eye(3).repeat_interleave(3, 1), torch.eye(3).repeat(1, 3)])
    cost = (torch.arange(3.0)[:, None] - torch.arange(3.0)).abs().flatten()
    result = linprog(cost, A_eq=A, b_eq=torch.cat([supply, demand], -1), method=method)
    close(result.fun, (supply - demand).cumsum(-1).abs().sum(-1), 1e-5)


def test_rtol_is_literal():
    problem = {"c": [1], "A_eq": [[1], [1]], "b_eq": [1, 1 + 1e-6]}
    assert linprog(**problem).status is Status.INFEASIBLE
    assert linprog(**problem, rtol=1e-4).success


class NoFloat64(TorchDispatchMode):
    """Refuses float64, as Apple's GPUs do."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        output = function(*args, **(kwargs or {}))
        if isinstance(output, torch.Tensor) and output.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        return output


@pytest.mark.slow
@each_method
def test_a_device_without_float64(method):
    c = torch.ones(3, requires_grad=True)
    with NoFloat64(), torch.autocast("cpu"):
        assert api.working_dtype(c.device) == torch.float32
        result = linprog(**CATAN | {"c": c}, method=method)
    close(result.x, [5 / 3, 2, 2], 1e-6)


class Operators(TorchDispatchMode):
    """Collects the names of the operators that run on floating-point tensors."""

    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if args and isinstance(args[0], torch.Tensor) and args[0].is_floating_point():
            self.names.add(function.overloadpacket.__name__.rstrip("_"))
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("method", ["simplex", "interior-point"])
def test_no_operator_lacks_a_deterministic_cuda_kernel(method):
    batch = stacked([awkward(seed, 3, 4, 1) for seed in range(8)], requires_grad=True)
    with Operators() as seen:
        result = linprog(**batch, method=method)
        result.x[result.success].sum().backward()
    assert "scatter_add" in seen.names
    assert not seen.names & {"median", "nanmedian", "kthvalue", "cumsum", "histc", "put"}


def test_half_precision_keeps_its_dtype_and_reports_overflow():
    c = torch.tensor([-1.0], dtype=torch.float16)
    result = linprog(c, [[0.25]], [[1], [60000]])
    assert result.status.tolist() == [Status.CONVERGED, Status.NOT_FINITE]
    close(result.x, torch.tensor([[4], [nan]]))
    assert result.x.dtype == torch.float16
    close(linprog(c, [[100]], [1e5]).x, [1000])


@each_method
def test_wide_bounds_hide_no_contradiction(method):
    c = torch.tensor([1.0, 0.0])
    result = linprog(c, [[1, -1], [-1, 1]], [0, -1], lower=-1e6, upper=1e6, method=method)
    assert result.status is Status.INFEASIBLE


@pytest.mark.slow
@each_method
def test_a_row_that_is_redundant_up_to_float32_rounding_changes_nothing(method):
    moves = torch.nn.functional.normalize(torch.rand(20, 6, 6), p=1, dim=-1)
    balance = torch.cat([moves.mT - torch.eye(6), torch.ones(20, 1, 6)], 1)
    result = linprog(torch.rand(6), A_eq=balance, b_eq=torch.eye(7)[-1], method=method)
    close(result.x, moves.double().matrix_power(30)[:, 0], 1e-4)
