"""Steepest descent."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..result import StepReport
from .base import FLAG, Rule
from .closure.objective import ClosureObjective
from .depth import FREE_DEPTH, SAMPLES, damping
from .objective import Layout, Point
from .search import initial_step
from .search.line import Line, Trial
from .search.line_search import parabola_minimum, secant_minimum
from .search.memory import Memory
from .search.method import Method
from .search_optimizer import LineSearch, SearchOptimizer
from .stall import NEGLIGIBLE

GROWTH = 1.1  # of the first trial, after one that passed
ROUGH_GROWTH = 2.0  # after one on a rough line
STALL_PROBE = 4  # so many negligible steps with no progress bring one long trial
RELAXATION = 0.85  # at 1, the steps fall into a short cycle


class SteepestDescent(Method):
    """Goes against the gradient, and starts each search from what the last one learnt."""

    rough: Trial | None = None  # the trial that `prefers` took

    @staticmethod
    def blank(layout: Layout, options: dict[str, Any]) -> dict[str, Any]:
        return {"next_trial": 0.0, "ideal_step": 0.0, "last_value": math.inf} | initial_step.BLANK

    def direction(self) -> Tensor:
        return self.objective.by_rate(-self.objective.point.grad)

    def first_trial(self, line: Line, lr: float) -> float:
        if not self.options.get("adaptive", True):
            return lr
        if self.tracks_batches(line):
            self.measure_depth(line.start)
            x = self.objective.movable_part(line.start.x)
            line.wanted["squared_norm"] = self.layout.dot(x, x)
        # On a full batch the last line's minimum, Barzilai and Borwein's step, breaks the zigzag.
        elif line.start.repeats(self.shared["last_value"]) and self.shared["ideal_step"]:
            return RELAXATION * self.shared["ideal_step"]
        return self.shared["next_trial"] or lr * self.unit_step(line)

    def measure_depth(self, point: Point) -> None:
        """From the first batches, find how far a deep chain of plain layers shortens the moves."""
        layout, shared = self.layout, self.shared
        if shared["batches"] >= SAMPLES or sum(p.ndim > 1 for p in layout.params) <= FREE_DEPTH:
            return
        pieces = zip(layout.params, layout.split(point.x * point.grad), strict=True)
        latest = layout.total(torch.stack([piece.sum() for p, piece in pieces if p.ndim > 1]))
        shared["products"] = (*shared["products"], tuple(latest.tolist()))
        products = torch.tensor(shared["products"], dtype=latest.dtype, device="cpu")
        shared["damping"] = damping(products).item()

    def tracks_batches(self, line: Line) -> bool:
        is_new = self.shared["next_trial"] > 0 and not line.start.repeats(self.shared["last_value"])
        adapts = self.options["line_search"] == "armijo" and self.options.get("adaptive", True)
        return is_new and adapts

    def allowance(self, line: Line) -> float:
        on_batches = self.tracks_batches(line)
        return initial_step.allowance(self.shared, line.start.value) if on_batches else 0.0

    def prefers(self, line: Line, longer: Trial, shorter: Trial) -> bool:
        """On a rough line, one batch's decrease says nothing of how long a step should be.

        A step that overshoots a smooth valley is mended by the shorter one, as the parabola
        foretells. If it brings under half of that fall, the slope held only for a tiny distance,
        and the longer step is as good unless it raises the loss by more than batches differ.
        """
        if not self.tracks_batches(line) or longer.change > initial_step.spread(self.shared):
            return False
        if longer.step > ROUGH_GROWTH * self.options["share"] * self.rough_step(line):
            return False
        bend = (longer.change - line.slope * longer.step) * (shorter.step / longer.step) ** 2
        if (line.slope * shorter.step + bend) / 2 < min(shorter.change, 0):
            self.rough = longer
        return self.rough is longer

    def rough_step(self, line: Line) -> float:
        """The step that moves the parameters by the share of their norm that suits a rough loss."""
        # A deep chain is not rough, but its ReLUs can make a line seem so. It is damped twice.
        move = initial_step.ROUGH_MOVE * self.shared["damping"] ** 2
        return move * math.sqrt(line.fetched["squared_norm"] / -line.slope)

    def learn(self, line: Line, trial: Trial) -> None:
        step, tried = trial.step / self.options["share"], self.shared["next_trial"]
        minimum = secant_minimum if line.is_flat(trial) else parabola_minimum
        ideal = minimum(line.origin(), trial)
        following = GROWTH * step
        if not line.is_flat(trial):  # catch up if the step was far too short
            following = min(max(following, ideal / 10), 10 * step)
        if self.tracks_batches(line):
            initial_step.record(self.shared, line.start.value, line.slope)
            if trial.step < tried * self.options["share"]:  # one hard batch must not set the pace
                following = max(step, tried / 2)
            norm = math.sqrt(line.fetched["squared_norm"])
            following = min(following, initial_step.longest(self.shared, norm))
            if trial is self.rough:
                following = min(ROUGH_GROWTH * step, self.rough_step(line))
            is_negligible = trial.step * math.sqrt(-line.slope) < NEGLIGIBLE * norm
            initial_step.watch_for_stall(self.shared, is_negligible)
            if self.shared["stalled"] % STALL_PROBE == STALL_PROBE - 1:
                # The ripples may be smooth at their own scale.
                following = max(following, self.rough_step(line))
        self.shared.update(
            next_trial=following if math.isfinite(following) else 0.0,
            ideal_step=ideal if math.isfinite(ideal) else 0.0,
            last_value=trial.point.value,
        )

    def restart(self) -> bool:
        remembered = self.shared["next_trial"] > 0
        self.shared.update(next_trial=0.0, ideal_step=0.0)
        return remembered


class LineSearchGD(SearchOptimizer):
    """Steepest descent, x <- x - t g, with the step t from a line search.

    It needs no tuned learning rate. The default search shrinks a first trial until

        f(x - t g) <= f(x) + allowance - c1 t |g|^2.

    On a full batch the allowance is 0, so the loss falls on every step, and the first trial comes
    from the last line's minimum. On mini-batches the search is non-monotone, after Galli, Rauhut
    and Schmidt, "Don't be so Monotone" (arXiv 2306.12747): a batch's loss may rise as far as the
    recent mean. The first trial grows by 10% after a batch that accepted it. It is at most a
    smoothed Polyak step, or a move of 3% of the parameters' norm if that is longer.

    A deep network's loss can be rough at a tiny scale, so that only tiny steps pass that test. If a
    shorter trial on a mini-batch brings far less than a parabola foretells, the search keeps the
    longer one, and doubles the next up to a move of 1% of the parameters' norm. A rise beyond the
    spread of the batches' losses is never kept. Both shares fall with the depth of a chain of over
    six layers that has no normalisation or skip connection. A run of negligible steps that has made
    no progress warns once.

    A step whose first trial passes costs two calls of the closure, the second without its backward.
    On a rough loss it costs three.

    Args:
        params: The parameters, or groups with their own `lr` and `weight_decay`.
        lr: The step of `"none"` and the first trial of `"halving"`. The other searches start from
            it (here: from a move of this length), and a scheduler shortens what they accept.
        line_search: `"armijo"`, `"wolfe"` (strong), `"exact"`, `"halving"` or `"none"`.
        c1: The share of the slope's promise that the loss must really fall by.
        c2: The share of the slope that `"wolfe"` may leave.
        adaptive: If False, every search starts at `lr`, and `"armijo"` halves.
        max_iter: Iterations in one `step`.
        max_eval: The most calls of the closure in one `step`.
        tolerance_grad: Converged when the gradient's max-norm is at most this. By default, when
            it is as small as the dtype allows.
        tolerance_change: End the step when the loss, or every parameter, changes by less.
        weight_decay: Adds `weight_decay * |x|^2 / 2` to the loss.
        maximize: Maximise what the closure returns.

    Example:
        >>> import torch
        >>> x = torch.tensor([2.0, 3.0], requires_grad=True)
        >>> optimizer = LineSearchGD([x], line_search="exact")
        >>> optimizer.step(lambda: 4 * x[0] ** 2 - 4 * x[0] * x[1] + 2 * x[1] ** 2)
        tensor(10.)
        >>> round(optimizer.report.step_size, 4), round(optimizer.report.loss, 4)
        (0.5, 2.0)
    """

    _name = "LineSearchGD"
    _method = SteepestDescent
    _rules: ClassVar[Mapping[str, Rule]] = {**SearchOptimizer._rules, "adaptive": FLAG}

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        line_search: LineSearch = "armijo",
        c1: float = 0.1,
        c2: float = 0.9,
        adaptive: bool = True,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        weight_decay: float = 0.0,
        maximize: bool = False,
    ) -> None:
        super().__init__(params, self._keywords(locals()))

    def _descend(
        self, objective: ClosureObjective, memory: Memory, options: dict[str, Any]
    ) -> StepReport:
        report = super()._descend(objective, memory, options)
        if report.loss is not None and math.isfinite(report.loss) and not report.iterations:
            initial_step.record_no_step(memory.shared, objective.point.value)
        return report
