"""The simplex method's path and tableaux, in the user's variables and units."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...inputs import as_list
from ..problem import LinearProgram, dot, times
from ..scaling import Scaling
from .tableau import Tableau
from .two_phase import Observer


@dataclass(frozen=True, kw_only=True, eq=False)
class Pivot:
    """The state of the simplex method after one pivot, or at its start.

    Variables 0 to n - 1 are x. Variable n + i is the slack b_i - a_i'x of row i, with the rows of
    `A_ub` before those of `A_eq`.

    Attributes:
        x: The vertex.
        fun: c'x there.
        feasible: Whether x meets the constraints. Until it does, the method is in phase 1.
        entering: The variable that entered the basis; None at the start.
        leaving: The variable that left. It is `entering` if that only moved to its own bound.
        basis: The basic variable of each row of the tableau.
        tableau: Of shape (m + 1, n + m + 1). Row i is row i of inv(B) [A, I], then the value of
            `basis[i]`. The last row is c_B' inv(B) [A, I] - c', then `fun`.
    """

    x: Tensor
    fun: Tensor
    feasible: bool
    entering: int | None
    leaving: int | None
    basis: tuple[int, ...]
    tableau: Tensor


class Recorder:
    """Collects a `Pivot` for each move of the simplex method on one problem."""

    def __init__(
        self, problem: LinearProgram, rows: int, sign: int, dtype: torch.dtype, rtol: float
    ):
        self.problem, self.rows, self.sign, self.dtype, self.rtol = problem, rows, sign, dtype, rtol
        self.pivots: list[Pivot] = []

    def observer(self, scaling: Scaling, restore: Callable[[Tableau], Tableau]) -> Observer:
        """`restore` takes a tableau to the variables of the scaled problem."""

        def observe(tableau: Tableau, moved: tuple[int, int] | None) -> None:
            if moved or not self.pivots:
                entering, leaving = moved or (None, None)
                self.pivots.append(
                    self._read(restore(tableau), scaling.units[0], entering, leaving)
                )

        return observe

    def _read(
        self, tableau: Tableau, units: Tensor, entering: int | None, leaving: int | None
    ) -> Pivot:
        problem, n, m = self.problem, self.problem.n, self.rows
        order = tableau.order[0]
        nonbasic, basis = order[:n], order[n:]
        scaled = torch.cat([tableau.position, tableau.basic_values()], 1)
        error = max(self.rtol, 1e-9) * (1 + scaled.abs())
        feasible = (scaled >= tableau.lower - error) & (scaled <= tableau.upper + error)

        # A slack falls as its row's value rises.
        units = torch.cat([units[:n], -units[n:]])
        values = torch.empty_like(units).index_copy(0, order, scaled[0]) * units
        values[n:] += problem.upper[0, n:]
        body = units.new_zeros(problem.m, len(units)).scatter(1, basis[:, None], 1)
        body[:, nonbasic] = -tableau.edges[0].mT * units[basis, None] / units[nonbasic]
        costs = torch.nn.functional.pad(self.sign * problem.c[0], (0, problem.m))
        fun = dot(costs[:n], values[:n])
        left = torch.cat([body[:m], (times(body.T, costs[basis]) - costs)[None]])[:, : n + m]
        right = torch.cat([values[basis][:m], fun[None]])
        return Pivot(
            x=values[:n].to(self.dtype),
            fun=fun.to(self.dtype),
            feasible=bool(feasible.all()),
            entering=entering,
            leaving=leaving,
            basis=tuple(as_list(basis[:m])),
            tableau=(torch.cat([left, right[:, None]], 1) + 0.0).to(self.dtype),
        )
