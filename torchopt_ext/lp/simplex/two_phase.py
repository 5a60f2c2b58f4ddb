"""The two-phase primal simplex method with bounded variables, on a whole batch at once.

Phase 1 minimises the sum of the violations of the basic variables' limits, so it needs no
artificial variables and can start from any basis. Phase 2 minimises the objective.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...result import Status
from ...solve.batch.loop import State, iterate, positions
from ..problem import Answer, LinearProgram, SharedRows
from .basis import Basis, vertex
from .pivoting import NextPivot, PivotRules, choose_move
from .tableau import Tableau

REBUILD_EVERY = 100  # pivots, after which the tableau is computed afresh from the data
PATIENCE = 50  # pivots without progress, beyond one a variable, before Bland's rule takes over

# Sees the tableau of one problem, and the variables that just entered and left, if any did.
Observer = Callable[[Tableau, tuple[int, int] | None], None]


@dataclass
class _Standing(SharedRows):
    """Where each problem stands. The vectors run over the n + m variables."""

    status: Tensor
    nit: Tensor
    limit: Tensor
    stalled: Tensor  # pivots since the last one that moved
    basic: Tensor
    values: Tensor  # of the nonbasic variables
    violations: Tensor  # the costs of phase 1
    heading: Tensor  # +1 or -1 for the variable that was about to enter


@dataclass
class _Rebuilding(State):
    """Each step builds the tableau afresh and pivots on it, so `limit` bounds the steps too."""

    writes_in_place = False

    standing: _Standing
    rules: PivotRules
    observer: Observer | None

    def running(self) -> Tensor:
        return self.standing.status == Status.RUNNING

    def step(self, f: LinearProgram, iteration: int) -> None:
        tableau = Tableau.at(f, self.standing.basic, self.standing.values)
        self.standing = _pivot_a_while(tableau, self.standing, self.rules, self.observer)


def simplex(
    problem: LinearProgram,
    start: Answer,
    rules: PivotRules,
    limit: Tensor,
    observer: Observer | None = None,
) -> Answer:
    """Pivot from the point and the basis of `start`, until `nit` reaches `limit` at most."""
    zero = torch.zeros_like(start.nit)
    nothing = torch.zeros_like(start.values)
    standing = _Standing(
        zero + Status.RUNNING, start.nit, limit, zero, start.basic, start.values, nothing, nothing
    )
    standing = iterate(problem, _Rebuilding(standing, rules, observer))[0].standing

    costs = torch.nn.functional.pad(problem.c, (0, problem.m))
    costs = standing.violations.where((standing.status == Status.INFEASIBLE)[:, None], costs)
    x, y = vertex(problem, standing.basic, standing.values, costs)
    ray = torch.zeros_like(x)
    if len(rays := positions(standing.status == Status.UNBOUNDED)):
        cone = problem[rays].recession_cone()
        ray[rays] = cone.clamp(Basis(cone, standing.basic[rays]).point(standing.heading[rays]))
    return Answer(standing.status, x, y, ray, standing.basic, standing.values, standing.nit)


def _pivot_a_while(
    tableau: Tableau, standing: _Standing, rules: PivotRules, observer: Observer | None
) -> _Standing:
    """Pivot until every problem has halted, or until the tableau is due to be rebuilt."""
    size = tableau.order.shape[1]
    members = torch.arange(len(standing), device=standing.nit.device)
    nit, limit, stalled = standing.nit, standing.limit, standing.stalled
    if observer:
        observer(tableau, None)
    for age in range(REBUILD_EVERY + 1):
        move = choose_move(tableau, rules, stalled >= (0 if rules.bland else PATIENCE + size))
        spent = (move.status == Status.RUNNING) & (nit >= limit)
        move.status.masked_fill_(spent, Status.MAX_ITER)
        going = (move.status == Status.RUNNING) & (age < REBUILD_EVERY)

        # A halted problem stands still at no harm, so it leaves only when that is worth a copy.
        if int(going.sum()) <= 0.6 * len(going):
            out, stay = positions(~going), positions(going)
            where = _whereabouts(tableau, move, out)
            standing[members[out]] = _Standing(
                move.status[out], nit[out], limit[out], stalled[out], *where
            )
            if not len(stay):
                break
            tableau, move = tableau[stay], move[stay]
            members, nit, limit, stalled, going = (
                field[stay] for field in (members, nit, limit, stalled, going)
            )

        arrival = move.arrival.where(going[:, None], tableau.position.gather(1, move.entering))
        tableau.position.scatter_(1, move.entering, arrival)
        tableau.pivot(move.entering, move.leaving, move.edge, going[:, None] & ~move.flips)
        nit, stalled = nit + going, (stalled + going) * (move.degenerate | ~going)
        if observer:
            left = int(tableau.order[0, move.entering])
            entered = left if move.flips else int(tableau.order[0, tableau.n + move.leaving])
            observer(tableau, (entered, left))
    return standing


def _whereabouts(tableau: Tableau, move: NextPivot, which: Tensor) -> list[Tensor]:
    """A `_Standing`'s vectors for the problems `which`, from the tableau's order to their own."""
    n, order, position = tableau.n, tableau.order[which], tableau.position[which]
    zero = position.new_zeros(order.shape)
    return [
        zero.bool().scatter(1, order[:, n:], True),
        zero.scatter(1, order[:, :n], position),
        zero.scatter(1, order[:, n:], move.violations[which]),
        zero.scatter(1, order.gather(1, move.entering[which]), move.direction[which]),
    ]
