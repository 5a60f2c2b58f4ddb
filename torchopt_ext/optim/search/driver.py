"""A run of a line-search method: iterate to a stop, polish, certify, probe, and go on if lower."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...result import Status, StepReport
from ..convergence import stop as stopping
from ..convergence.certify import Doubts, certify
from ..convergence.precision import Precision
from ..convergence.probe import PointProbe
from ..convergence.stop import Stop, drifts_off, stop
from ..curvature.quadratic_model import QuadraticModel
from ..objective import HessianOperator, Layout, Need, Objective, OutOfEvaluations, Point
from .finish import fit_model, newton_iteration, polish
from .loop import Iterations
from .memory import Memory
from .method import Method

Next = Status | Point  # go on (RUNNING), end with this status, or go on from this point

FEW_UNKNOWNS = 30  # up to here a whole Hessian costs no more than an estimate
SMALL_MODEL = 1000  # parameters; a larger one may have no room for second derivatives
SETTLED = 1e-9  # of the loss's fall so far; about where SciPy's L-BFGS-B stops
# A run is slow after this many iterations, and so many more for each unknown.
SLOW, SLOW_PER_UNKNOWN = 500, 5
ROWS_PER_ITERATION = 10  # of the Hessians that it may then form; rows are computed together
_VERDICT = {
    "verdict": int(Status.RUNNING),  # the status that another step could only repeat
    "verdict_at": (),  # the value, gradient and options for which that holds
    "pending": 0,  # the Stop of a move for which the last step had no iteration left
}


def blank_memory(method: type[Method], layout: Layout, options: dict[str, Any]) -> dict[str, Any]:
    """The numbers that the driver, the test and the method remember, as they are at the start."""
    counters = {"n_iter": 0, "func_evals": 0}
    return counters | Precision.BLANK | stopping.BLANK | _VERDICT | method.blank(layout, options)


def forget_released_verdict(shared: dict[str, Any]) -> None:
    """In state of format 1, `SINGULAR` may stand at a minimum, such as the floor of a hinge."""
    if shared.get("verdict") == Status.SINGULAR:
        shared.update(_VERDICT)


class Driver:
    """The iterations of one step, from an objective that has been evaluated once.

    A `whole_solve` is of one fixed function. It is always probed, and a small one is finished by
    Newton's steps. In a training loop only the Newton methods are probed.
    """

    def __init__(
        self,
        method: type[Method],
        objective: Objective,
        memory: Memory,
        options: dict[str, Any],
        *,
        whole_solve: bool = False,
        callback: Callable[[Point], bool] | None = None,
    ) -> None:
        self.objective, self.options, self.memory = objective, options, memory.shared
        self.method = method(objective, memory, options)
        self.precision = Precision(objective, memory.shared)
        self.iterations = Iterations(self.method, self.precision, callback)
        self.tolerance, self.is_newton = options["tolerance_grad"], method.need is Need.GRAPH
        self.bare = options["line_search"] == "none"
        self.held_back = self.bare or options["share"] < 1  # the user keeps the steps short
        self.may_polish = not self.held_back and options["line_search"] != "halving"
        self.probes, self.finishes = whole_solve or self.is_newton, whole_solve and self.may_polish
        self.start = objective.point if self.probes else None
        # Sooner, a small gradient shows only that the stiffest directions have settled, and
        # Newton's step from so far out may leap into another basin.
        self.next_early_test: float = objective.layout.size
        self.follow_up = Stop.NONE  # why to test the point that a test proposes
        self.hessian_rows = 0
        self.last_look: tuple[int, Point | None] = 0, None

    def run(self) -> StepReport:
        try:
            status = self._run()
        except OutOfEvaluations:
            status = Status.MAX_EVAL
        return self.iterations.report(status)

    def _run(self) -> Status:
        iterations, options = self.iterations, self.options
        outcome = self._resume() if self.objective.point.value < math.inf else self._step_aside()
        # Each pass moves, ends the run, or uses the one fresh start that progress earns.
        while outcome is Status.RUNNING or isinstance(outcome, Point):
            if iterations.count == options["max_iter"] or options["lr"] == 0:
                return Status.RUNNING
            if iterations.stopped:
                return Status.STOPPED
            if self._drifts_off():
                return Status.SINGULAR
            if isinstance(outcome, Point):
                iterations.accept(outcome, 1.0)
                outcome = self._test(self.follow_up)
            else:
                outcome = self._iterate()
        return outcome

    def _resume(self) -> Next:
        """Before any iteration: the last verdict, at the same point of the same problem."""
        point, last, lr = self.objective.point, self.memory["verdict_at"], self.options["lr"]
        same = last and point.repeats(last[0]) and point.grad_norm <= 4 * last[1]
        if not (same and tuple(last[2:]) == (self.tolerance, lr)):
            self.memory.update(verdict=int(Status.RUNNING), pending=0)
        if self.memory["verdict"] != Status.RUNNING or lr == 0:
            return Status(self.memory["verdict"])
        return self._test(Stop(self.memory["pending"]))

    def _step_aside(self) -> Next:
        """Leave a start that has a value but no derivative, as a norm has none at zero."""
        objective, point = self.objective, self.objective.point
        is_first = not self.memory["size_floor"] or not self.memory["n_iter"]
        if self.held_back or not (is_first and math.isfinite(point.scalars["loss"])):
            return Status.NOT_FINITE
        # Unequal moves also part points that coincide.
        step = objective.layout.random().sigmoid() * point.x.abs().where(point.x != 0, 1)
        step = objective.movable_part(step) * self.precision.visible
        for way in (step, -step):
            if objective.box:
                way = way.where(~objective.box.blocks(point.x, way), -way)
            beside = objective.evaluate(objective.project(point.x + way), self.method.need)
            if beside.value < math.inf:
                self.precision.note_start(point.x, beside.value)
                self.start = beside if self.probes else None
                return beside
        return Status.NOT_FINITE

    def _iterate(self) -> Next:
        direction = self.method.direction()
        if isinstance(direction, Status):
            return self._step_aside() if direction is Status.NOT_FINITE else direction
        line, trial = self.iterations.advance(direction)
        if trial is None:
            return Status.NOT_FINITE if self.bare else self._test(Stop.STUCK)
        if line.unbounded or self.precision.nears_overflow(trial.point.value):
            return self._remember(Status.UNBOUNDED)
        start, end, moved = line.start, trial.point, trial.step * line.reach
        patience = self.method.patience
        why = stop(self.memory, self.precision, start, end, moved, patience, self.is_newton)
        least, change = self.options["tolerance_change"], abs(end.value - start.value)
        if least and min(trial.step * line.fetched["longest"], change) < least:
            done = self._judge(Stop.SMALL, may_polish=False) is Status.CONVERGED
            return Status.CONVERGED if done else Status.SMALL_CHANGE
        if why is Stop.SMALL and self.tolerance is not None:
            why = Stop.NONE
        why = why or Stop(self.finishes and self._is_ready_to_finish(start, end))
        return self._test(min(why, Stop.SMALL) if self.held_back else why)

    def _is_ready_to_finish(self, start: Point, end: Point) -> bool:
        """Whether Newton's steps should take over: the loss has settled, or the run is slow."""
        count, precision = self.memory["n_iter"], self.precision
        if count < self.next_early_test or self.tolerance is not None or not self._is_dense():
            return False
        left = abs(end.value - start.value) * min(end.grad_norm / start.grad_norm, 1) ** 2
        size = min(precision.fall(end.value), max(abs(end.value), 1))
        if ready := self._is_slow() or left <= max(SETTLED, precision.tight) * size:
            self.next_early_test = 1.25 * count  # so that few of the tests are in vain
        return ready

    def _is_slow(self) -> bool:
        """Whether a solve has taken so long that whole Hessians are worth their cost."""
        size, count = self.objective.layout.size, self.memory["n_iter"]
        is_long = count >= SLOW + SLOW_PER_UNKNOWN * size
        is_affordable = size <= SMALL_MODEL and self.hessian_rows <= ROWS_PER_ITERATION * count
        return self.finishes and is_long and is_affordable

    def _drifts_off(self) -> bool:
        """Whether a slow run follows a valley to infinity. Each look is twice as late."""
        (then, earlier), count, now = self.last_look, self.memory["n_iter"], self.objective.point
        if count < 2 * then or self.tolerance is not None or not self._is_slow():
            return False
        self.last_look = count, now
        return earlier is not None and drifts_off(self.precision, earlier, now)

    def _is_dense(self) -> bool:
        return self.objective.layout.size <= FEW_UNKNOWNS or self._is_slow()

    def _test(self, why: Stop) -> Next:
        """Judge the point if there is a reason. A method that is stuck gets one fresh start."""
        memory, self.follow_up, self.memory["pending"] = self.memory, Stop.NONE, 0
        if not (why := why or Stop(self._meets_tolerance())):
            return Status.RUNNING
        outcome = self._judge(why, self.may_polish)
        if why >= Stop.STALLED:
            memory.update(idle=0, progress=0.0)
        if isinstance(outcome, Point):
            if why is Stop.STUCK:
                self.method.restart()
            memory["pending"] = int(why)  # in case no iteration is left for the move
        elif outcome in (Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED):
            first, memory["restarted"] = not memory["restarted"], True
            if first and why is Stop.STUCK and self.method.restart():
                return Status.RUNNING
        self._remember(outcome if isinstance(outcome, Status) else Status.RUNNING)
        return outcome

    def _judge(self, why: Stop, may_polish: bool) -> Next:
        objective, precision, need = self.objective, self.precision, self.method.need
        if objective.point.gradient is None:
            objective.point = objective.evaluate(objective.point.x, Need.GRADIENT)
        met = self._meets_tolerance()
        if (met and not self.probes) or (model := self._model(met)) is None:
            return Status.CONVERGED
        if not met:
            if may_polish and (better := self._polish(model, why)):
                self.follow_up = Stop(model.complete)
                return better
            # A partial model proves nothing while the method still finds what it misses.
            missed = why is Stop.STALLED and self.memory["progress"] and not model.complete
            if missed and self._is_still_gaining(model):
                return Status.RUNNING
            status = certify(model, precision, why, self.tolerance is None and not missed)
            if status is not Status.CONVERGED:
                return status
        if self.start is None:
            return Status.CONVERGED
        probe = PointProbe(objective, model, precision)
        found: Next = probe.below_saddle(need) or Status.CONVERGED
        is_literal = self.tolerance is not None and objective.point.grad_norm > 0
        if found is Status.CONVERGED and not is_literal:
            found = probe.along(Doubts(model, precision), self.start)
            if isinstance(found, Point):  # what the method learnt on the plateau holds no longer
                self.method.restart()
        return Status.NOT_A_MINIMUM if isinstance(found, Point) and self.bare else found

    def _is_still_gaining(self, model: QuadraticModel) -> bool:
        """Whether a stall is only slow progress. At a kink the model promises far more."""
        progress, noise = self.memory["progress"], self.precision.noise(model.point.value)
        is_smooth = self.options["line_search"] == "wolfe" and not self.precision.kinked
        is_real = progress > self.method.patience * noise
        return (is_smooth and is_real) or model.gain <= max(noise, self.precision.zero)

    def _polish(self, model: QuadraticModel, why: Stop) -> Point | None:
        given, is_slow = (self.objective, self.precision, model), self._is_slow()
        self.hessian_rows += is_slow * self.objective.layout.size
        if is_slow and (lower := newton_iteration(*given)):
            return lower
        need = Need.GRAPH if self.finishes and self._is_dense() else self.method.need
        return polish(*given, need, backtrack=is_slow or why >= Stop.STALLED)

    def _model(self, met: bool) -> QuadraticModel | None:
        """As full a model as is cheap, or None if no variable is free to move."""
        objective, layout, point = self.objective, self.objective.layout, self.objective.point
        free = objective.by_rate(torch.ones_like(point.x)).sign()
        free = objective.free_part(free, point.x, point.grad)
        if not self.probes:  # in training, a hook may zero part of the gradient to keep it still
            free = free * (point.grad != 0)
        if not layout.total(free.count_nonzero()):
            return None
        if self.probes:  # a few differences will do to look for a saddle
            wants_autograd = self._is_dense() or not met
        else:
            wants_autograd = layout.size <= SMALL_MODEL and not self.held_back
        hessian: Tensor | HessianOperator | None = None
        if self.is_newton:
            matrix = self.method.hessian_matrix()
            hessian = objective.hessian() if matrix is None else matrix
        elif wants_autograd:
            hessian = objective.try_hessian()
            self.finishes &= hessian is not None
        uses = {"for_gain": not met, "for_probe": self.probes}
        return fit_model(objective, self.precision, free, hessian, dense=self._is_dense(), **uses)

    def _meets_tolerance(self) -> bool:
        return self.objective.point.grad_norm <= (self.tolerance or 0.0)

    def _remember(self, status: Status) -> Status:
        """Keep a status that another step from here could only repeat."""
        point, kept = self.objective.point, status is not Status.LINE_SEARCH_FAILED
        at = point.value, point.grad_norm, self.tolerance, self.options["lr"]
        self.memory.update(verdict=int(status if kept else Status.RUNNING), verdict_at=at)
        return status
