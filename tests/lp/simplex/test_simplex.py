import itertools

import numpy as np
import pytest
import torch

from tests.lp.helpers import CATAN, awkward, close, each_method, inf, stacked
from torchopt_ext import linprog
from torchopt_ext.lp import driver
from torchopt_ext.lp.simplex import two_phase

each_rule = pytest.mark.parametrize("pivot_rule", ["steepest-edge", "bland"])

BEALE = {
    "c": [-0.75, 150, -0.02, 6],
    "A_ub": [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]],
    "b_ub": [0, 0, 1],
}


def klee_minty(n):
    A = [[2.0 ** (i - j + 1) if j < i else i == j for j in range(n)] for i in range(n)]
    return [2.0 ** (n - 1 - j) for j in range(n)], A, [5.0 ** (i + 1) for i in range(n)]


def moves(result):
    return [(pivot.entering, pivot.leaving) for pivot in result.pivots[1:]]


@each_rule
@pytest.mark.parametrize("record", [False, True])
def test_beales_example_does_not_cycle(pivot_rule, record):
    result = linprog(**BEALE, pivot_rule=pivot_rule, record=record)
    close(result.fun, -0.05)
    assert result.nit < 10


@pytest.mark.slow
@each_method
def test_klee_minty(method):
    close(linprog(*klee_minty(6), maximize=True, method=method).x, [0] * 5 + [5**6])


def test_klee_minty_costs_blands_rule_exponentially_many_pivots():
    # Bland's rule takes 2 F(n + 1) - 1 pivots, with F the Fibonacci numbers.
    counts = [linprog(*klee_minty(n), maximize=True, pivot_rule="bland").nit for n in (3, 5, 10)]
    assert counts == [5, 15, 177]
    result = linprog(*klee_minty(20), maximize=True)
    close(result.fun, 5.0**20)
    assert result.nit < 100


def test_a_stall_hands_over_to_blands_rule(monkeypatch):
    bland = moves(linprog(**BEALE, pivot_rule="bland", record=True))
    assert moves(linprog(**BEALE, record=True)) != bland
    monkeypatch.setattr(two_phase, "PATIENCE", 1 - 7)  # one stalled pivot, with its 7 variables
    used, real = [], two_phase.choose_move
    monkeypatch.setattr(two_phase, "choose_move", lambda *a: used.append(bool(a[2])) or real(*a))
    close(linprog(**BEALE, record=True).fun, -0.05)
    assert not used[0] and any(used) and not used[-1]


def test_the_answer_is_a_vertex_even_if_a_free_variable_costs_nothing():
    A, b = [[1, 1], [1, -1], [-1, 0]], [2, 2, 1]
    close(linprog([1, 0], A, b, lower=-inf).x.abs(), [1, 3])
    close(linprog([0, 0], lower=-1, upper=1).x.abs(), [1, 1])


def test_rebuilding_the_tableau_changes_nothing(monkeypatch):
    batch = stacked([awkward(seed, 6, 5, 3) for seed in range(30)])
    expected = linprog(**batch).fun
    monkeypatch.setattr(two_phase, "REBUILD_EVERY", 1)
    close(linprog(**batch).fun, expected)


@pytest.mark.parametrize("upper", [inf, 0.7])
@pytest.mark.parametrize("equalities", [0, 3])
def test_the_guess_alone_solves_ordinary_problems(upper, equalities, monkeypatch):
    A, point = torch.randn(50, 8, 10).double(), 0.5 * torch.rand(50, 10, 1).double()
    E = torch.randn(50, equalities, 10).double()
    problem = (torch.rand(50, 10).double(), A, (A @ point)[..., 0] + 0.1, E, (E @ point)[..., 0])
    expected = linprog(*problem, lower=-0.1, upper=upper, pivot_rule="bland")
    monkeypatch.delattr(driver, "simplex")
    close(linprog(*problem, lower=-0.1, upper=upper).x, expected.x)


def test_the_record_of_catan_is_the_one_worked_by_hand():
    result = linprog(**CATAN, pivot_rule="bland", record=True)
    assert moves(result)[0] == (0, 6)  # cities enter, and ore runs out first
    close(result.pivots[1].x, [7 / 3, 0, 0])
    close(result.pivots[-1].tableau[-1], [0, 0, 0, 0, 2 / 3, 0, 1 / 3, 1 / 3, 17 / 3])
    assert len(result.pivots) == result.nit + 1
    assert linprog(**CATAN).pivots == ()


@each_rule
def test_each_recorded_tableau_is_that_of_its_basis(pivot_rule):
    c, b = np.array([3.0, 200, 1]), np.array([400, -1, 0.5])
    A = np.array([[100, 1000, 0], [-1, -10, -1], [0.1, 0, 0.1]])
    options = {"upper": [1, inf, inf], "maximize": True, "pivot_rule": pivot_rule, "record": True}
    result = linprog(c, A[:2], b[:2], A[2:], b[2:], **options)
    full, costs = np.c_[A, np.eye(3)], np.r_[c, 0, 0, 0]
    for pivot in result.pivots:
        basis, x = list(pivot.basis), pivot.x.numpy()
        body = np.linalg.solve(full[:, basis], full)
        close(pivot.tableau[:, :-1], np.r_[body, [costs[basis] @ body - costs]])
        close(pivot.tableau[:, -1], np.r_[np.r_[x, b - A @ x][basis], c @ x])
    for before, after in itertools.pairwise(result.pivots):
        assert set(after.basis) == (set(before.basis) | {after.entering}) - {after.leaving}
    assert not result.pivots[0].feasible and result.pivots[-1].feasible
    close(result.pivots[-1].x, result.x)
