"""The simplex method's two choices: which variable enters the basis, and which one leaves."""

from dataclasses import dataclass

import torch
from torch import Tensor, inf

from ...result import Status
from ..problem import SharedRows, times
from .tableau import Tableau


@dataclass(frozen=True)
class ZeroTolerance:
    """What counts as zero.

    Attributes:
        size: Anything below this does.
        relative: Take `size` relative to the terms of each sum, not to 1. This is slower, and
            resolves numbers of very different sizes.
    """

    size: float
    relative: bool

    def of(self, matrix: Tensor, vector: Tensor) -> Tensor | float:
        """The size below which an entry of `matrix @ vector` counts as zero."""
        return self.size * (times(matrix.abs(), vector.abs()) if self.relative else 1)


@dataclass(frozen=True)
class PivotRules:
    """How to pivot.

    Attributes:
        primal: The tolerance for the violation of a limit.
        dual: The tolerance for a reduced cost.
        noise: An entry of the tableau below this counts as zero.
        bland: Use Bland's rule from the start.
        to_vertex: At an optimum, go on until each nonbasic variable is on a limit. That takes a
            pivot for each one that is not.
    """

    primal: ZeroTolerance
    dual: ZeroTolerance
    noise: float
    bland: bool
    to_vertex: bool


@dataclass
class NextPivot(SharedRows):
    """The next step of each problem whose status is `RUNNING`, and the status of the others."""

    status: Tensor
    violations: Tensor  # of the basic variables: -1 below the limits, +1 above, else 0
    entering: Tensor
    direction: Tensor
    edge: Tensor
    leaving: Tensor
    flips: Tensor  # the entering variable meets its own limit first, so the basis stays
    arrival: Tensor  # the limit at which the step ends
    degenerate: Tensor


def choose_move(tableau: Tableau, rules: PivotRules, bland: Tensor) -> NextPivot:
    """The next step, by Bland's rule for the problems `bland` and by steepest edge for the rest."""
    n, edges = tableau.n, tableau.edges
    if rules.primal.relative or rules.dual.relative:  # noise has no size to be relative to
        edges.copy_(edges.hardshrink(rules.noise))
    values = tableau.basic_values()
    slop = rules.primal.of(edges.mT, tableau.position)
    excess = values - values.clamp(tableau.lower[:, n:], tableau.upper[:, n:])
    violations = (excess.abs() - slop).clamp_min_(0).sign_().copysign_(excess)
    phase_one = violations.abs().sum(1, keepdim=True) > 0

    costs = tableau.costs * (~phase_one).to(values.dtype)
    costs[:, n:] += violations
    reduced = costs[:, :n] + times(edges, costs[:, n:])
    negligible = rules.dual.of(edges, costs[:, n:])
    by_index = bland[:, None] if bland.any() else None
    entering, direction, found = _entering(tableau, reduced, negligible, by_index)
    if rules.to_vertex and (settled := ~(found | phase_one)).any():
        loose, way, any_loose = _loose_variable(tableau, settled, rules.noise)
        entering, direction = loose.where(settled, entering), way.where(settled, direction)
        found = found | any_loose

    edge = tableau.edge(entering)
    rates = (edge * direction).hardshrink(rules.noise)
    targets = tableau.upper[:, n:].where(rates > 0, tableau.lower[:, n:])
    if phase_one.any():
        targets = _phase_one_targets(tableau, targets, values, rates, violations, by_index)
    leaving, step = _leaving(tableau, (targets - values) * rates.sign(), rates, slop, by_index)

    own_limit = tableau.upper.gather(1, entering).where(
        direction > 0, tableau.lower.gather(1, entering)
    )
    own_step = (own_limit - tableau.position.gather(1, entering)).abs()
    flips = own_step <= step
    step = torch.minimum(step, own_step)

    status = torch.full_like(entering, Status.RUNNING)
    status.masked_fill_(step == inf, Status.UNBOUNDED).masked_fill_(~found, Status.CONVERGED)
    status.masked_fill_(phase_one & (status != Status.RUNNING), Status.INFEASIBLE)
    status.masked_fill_(~(values.sum(1, keepdim=True)).isfinite(), Status.NUMERICAL_FAILURE)
    arrival = own_limit.where(flips, targets.gather(1, leaving))
    degenerate = step[:, 0] <= rules.primal.size
    return NextPivot(
        status[:, 0], violations, entering, direction, edge, leaving, flips, arrival, degenerate
    )


def _entering(
    tableau: Tableau, reduced: Tensor, negligible: Tensor | float, bland: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The variable that gains most for the length of its edge, its direction, and if one gains."""
    n, position = tableau.n, tableau.position
    # The sign of the room that is left is 1, or 0 at the limit.
    rising = -reduced * (tableau.upper[:, :n] - position).sign()
    falling = reduced * (position - tableau.lower[:, :n]).sign()
    gain = (torch.maximum(rising, falling) - negligible).clamp_min(0)
    score = gain.square() / (1 + torch.linalg.vector_norm(tableau.edges, dim=2).square())
    if bland is not None:
        score = (gain.sign() / (1 + tableau.order[:, :n])).where(bland, score)
    best, entering = score.max(1, keepdim=True)
    return entering, -reduced.gather(1, entering).sign(), best > 0


def _loose_variable(
    tableau: Tableau, settled: Tensor, noise: float
) -> tuple[Tensor, Tensor, Tensor]:
    """A nonbasic variable that is at no limit, a direction that leads to one, and if there is any.

    At an optimum such a variable costs nothing to move, and moving it makes the point a vertex.
    """
    n, position = tableau.n, tableau.position
    up, down = tableau.upper[:, :n] - position, position - tableau.lower[:, :n]
    room = torch.minimum(up, down)
    if not (settled & (room.amax(1, keepdim=True) > 0)).any():
        return (
            torch.zeros_like(settled, dtype=torch.long),
            position[:, :1],
            torch.zeros_like(settled),
        )
    floors, ceilings = (limit[:, None, n:].isfinite() for limit in (tableau.lower, tableau.upper))
    raises, lowers = tableau.edges > noise, tableau.edges < -noise
    ends_up = (up < inf) | ((raises & ceilings) | (lowers & floors)).any(2)
    ends_down = (down < inf) | ((lowers & ceilings) | (raises & floors)).any(2)
    found, entering = (settled & (room > 0) & (ends_up | ends_down)).max(1, keepdim=True)
    goes_up = (ends_up & (~ends_down | (up < down))).gather(1, entering)
    return entering, 2 * goes_up.to(position.dtype) - 1, found


def _phase_one_targets(
    tableau: Tableau,
    ahead: Tensor,
    values: Tensor,
    rates: Tensor,
    violations: Tensor,
    bland: Tensor | None,
) -> Tensor:
    """The limit at which each basic variable would stop the step; `ahead` for a feasible one.

    A violated variable that is on its way back stops the step where it becomes feasible, unless the
    sum of the violations still falls beyond that point. One that is moving away never does.
    """
    lower, upper = tableau.lower[:, tableau.n :], tableau.upper[:, tableau.n :]
    slopes = violations * rates
    returning = slopes < 0
    near = lower.where(rates > 0, upper)
    sequence = ((near - values) / rates).where(returning, inf).argsort(1)
    # Each one that becomes feasible takes its share off the rate at which the violations fall.
    total = slopes.clamp_max(0).sum(1, keepdim=True)
    taken = _running_sum((slopes.clamp_max(0) / total).gather(1, sequence))
    slope = slopes.sum(1, keepdim=True)
    worth_passing = slope - taken * total < 1e-3 * slope.clamp_max(0)
    passed = torch.empty_like(returning).scatter_(1, sequence, worth_passing)
    if bland is not None:
        passed &= ~bland
    return near.where(returning & ~passed, ahead).where(slopes <= 0, rates * inf)


def _running_sum(shares: Tensor) -> Tensor:
    """`cumsum` in fixed point. On floats, older torch raises on CUDA in deterministic mode."""
    one = 2.0**60
    return (shares.nan_to_num() * one).long().cumsum(1).to(shares.dtype) / one


def _leaving(
    tableau: Tableau, distances: Tensor, rates: Tensor, slop: Tensor | float, bland: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The minimum-ratio rule, as Harris refined it: of the near ties, take the largest pivot."""
    speeds = rates.abs()
    # A variable that does not move has the ratio 0/0.
    ratios = (distances / speeds).nan_to_num_(inf, inf, -inf).clamp_min_(0)
    reach = ((distances + slop / 2) / speeds).nan_to_num_(inf, inf, -inf).amin(1, keepdim=True)
    score = speeds * (ratios <= reach.clamp_min(0))
    if bland is not None:
        stable = (score > 0) & (score >= 1e-4 * score.amax(1, keepdim=True))
        score = (stable / (1 + tableau.order[:, tableau.n :])).where(bland, score)
    leaving = score.max(1, keepdim=True).indices
    return leaving, ratios.gather(1, leaving)
