"""A training closure as an objective."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node

from ...result import Status
from .. import distributed
from ..objective import HessianOperator, Need, Objective, Point
from ..objective.base import Scalars
from ..objective.graph import no_second_derivative
from ..objective.groups import GroupVectors
from ..objective.hessian import DoubleBackward, Hessian, LossHessian
from .evaluation import Evaluation
from .gradient_edits import believed_gradient
from .recompute import OfPart, RecomputedHessian
from .runner import Runner
from .scaling import ScaledHessian


class ClosureObjective(Objective):
    """The loss over all ranks, with weight decay, and negated if it is to be maximised.

    `point` is the last accepted point. Whatever happens, `settle` leaves the parameters there.
    """

    def __init__(self, runner: Runner, groups: Sequence[dict[str, Any]]) -> None:
        """`groups` holds each parameter's group."""
        super().__init__(runner.layout, groups)
        self.runner, self.record = runner, runner.record
        self.first_loss: Any = None
        self._accepted = self._loaded = self.layout.read()
        self._first_readers: set[Node] | None = None
        self._with_graph: tuple[Tensor, Evaluation] | None = None
        self._hessian: tuple[Tensor, HessianOperator] | None = None

    @property
    def calls(self) -> int:
        return self.runner.calls

    @property
    def may_try_hessian(self) -> bool:
        # The attempt may fail halfway, which compiled code, DDP and other ranks would not survive.
        facts = self.record.facts
        return not (facts.compiled or facts.under_ddp or facts.ranks or self.layout.sharded)

    def begin(self, need: Need) -> bool:
        """Evaluate at the parameters, moved into their box. False if the step is to be skipped."""
        x = self._load(self.project(self._accepted))
        if self.box and self.record.trainers_loss is not None:
            outside = self.layout.total((x != self._accepted).sum())
            self.record.trainers_loss = None if outside else self.record.trainers_loss
        first = self.runner.first(need)
        loss, used = first.loss, [grad is not None for grad in first.grads()]
        # A copy, since a replayed CUDA graph returns the same tensor from every call.
        self.first_loss = loss.detach().clone() if isinstance(loss, Tensor) else loss
        if loss is None or not any(used):
            return False
        if isinstance(loss, Tensor) and loss.is_floating_point():
            self.loss_eps = max(self.loss_eps, torch.finfo(loss.dtype).eps)
        self.compute_eps = max(self.loss_eps, self.record.facts.coarsest_eps)
        self.vectors = GroupVectors(self.layout, self.groups, used)
        self.point, self._first_readers = self._point(x, first, None), first.readers
        if self.runner.scaling and self.point.value == math.inf:
            self.runner.scaling.overflowed = True
            return False
        self.accept(self.point)
        return True

    def reason_to_skip(self) -> Status:
        """Why `begin` returned False. An overflow is routine if the scale is to blame."""
        scaling = self.runner.scaling
        if not (scaling and scaling.overflowed):
            return Status.SKIPPED
        is_routine = scaling.scale > 1 and math.isfinite(self.point.scalars["loss"])
        return Status.SKIPPED if is_routine else Status.NOT_FINITE

    def evaluate(self, x: Tensor, need: Need, scalars: Scalars | None = None) -> Point:
        """The point at `x`, in one host sync, which also fetches `scalars(x, grad)`."""
        point = self._evaluate(x, need, scalars)
        # An overflow shortens the step, as NaN does. It must not bar the way to a lower point.
        if self.runner.scaling and point.value == math.inf and self._is_no_higher(point):
            for _ in self.runner.scaling.lower_scales():
                if (point := self._evaluate(x, need, scalars)).value < math.inf:
                    break
        return point

    def hessian(self) -> HessianOperator:
        if self._hessian is None or self._hessian[0] is not self.point.x:
            check, ranks = self.record.hessian_check, self.record.facts.ranks
            hessian = check.hessian(self, self._by_autograd, ranks)
            self._hessian = self.point.x, hessian
        return self._hessian[1]

    def accept(self, point: Point) -> None:
        self.point, self._accepted = point, point.x

    def settle(self) -> None:
        self._load(self._accepted)
        self._hessian = self._first_readers = None

    def _evaluate(self, x: Tensor, need: Need, scalars: Scalars | None) -> Point:
        def run(at: Tensor) -> Evaluation:
            self._load(at)
            return self.runner.evaluate(need)

        x, runner = self._load(x), self.runner
        # One rank cannot go on alone after an error: the others are waiting for its gradient.
        trial = run(x) if runner.facts.ranks else runner.errors.attempt(run, x, self._accepted)
        if trial and trial.readers and self._first_readers and x is not self._accepted:
            self.record.diagnostics.check_readers(self._first_readers, trial.readers)
            self._first_readers = None
        return self._point(x, trial or runner.blank(need), scalars)

    def _is_no_higher(self, point: Point) -> bool:
        value = self.sign * point.scalars["loss"] + point.scalars.get("penalty", 0.0) / 2
        return -math.inf < value <= self.point.value

    def _by_autograd(self) -> Hessian:
        ranks, scaling = self.record.facts.ranks, self.runner.scaling
        if scaling:
            return ScaledHessian(self._loss_hessian, self, ranks, scaling)
        return Hessian(self._loss_hessian(), self, ranks)

    def _loss_hessian(self) -> LossHessian:
        if not self._has_graph():
            self.point = self.evaluate(self.point.x, Need.GRAPH)
        evaluation = self._with_graph[1] if self._with_graph else self.runner.blank(Need.GRAPH)
        if evaluation.gradient is not None and not evaluation.backwards:
            raise no_second_derivative(
                "a .grad that was set by hand or, on older torch, by torch.autograd.backward. "
                "Call loss.backward()"
            )
        if evaluation.outline is None:
            return DoubleBackward(evaluation.graph, self.layout)
        return RecomputedHessian(evaluation.outline, partial(self._sum_at, self.point.x))

    def _has_graph(self) -> bool:
        if self._with_graph is None:
            return False
        (x, evaluation), scaling = self._with_graph, self.runner.scaling
        return x is self.point.x and not (scaling and evaluation.scale != scaling.scale)

    def _sum_at(self, x: Tensor, of_part: OfPart) -> Tensor:
        self._write(x)
        return self.runner.sum_over_parts(of_part)

    def _load(self, x: Tensor) -> Tensor:
        self._with_graph = None
        if self._hessian and isinstance(self._hessian[1], Hessian):
            self._hessian = None  # moving the parameters spoils its graph
        return self._write(x)

    def _write(self, x: Tensor) -> Tensor:
        if x is not self._loaded:
            self._loaded = x.new_empty(0)  # an interrupted write must be done again
            rounded = self.layout.write(x)
            self._loaded = x if x is self._accepted else rounded
        return self._loaded

    def _point(self, x: Tensor, evaluation: Evaluation, scalars: Scalars | None) -> Point:
        wanted, facts = {"loss": evaluation.loss_tensor()}, self.record.facts
        if evaluation.leftover is not None:
            wanted["leftover"] = evaluation.leftover
        if facts.ranks:
            # Ranks must branch on the same numbers, or they make unequal calls and hang.
            loss = wanted["loss"]
            both = torch.stack([loss, wanted.get("leftover", torch.zeros_like(loss))])
            wanted["loss"], wanted["leftover"] = distributed.mean_(both, facts.ranks)
        grad = self._loss_gradient(evaluation, wanted)
        point = self._measure(x, grad, wanted, scalars)
        if grad is not None:
            self.record.diagnostics.check_gradient(point, facts)
            self._with_graph = (x, evaluation) if evaluation.need is Need.GRAPH else None
        return point

    def _loss_gradient(self, evaluation: Evaluation, wanted: dict[str, Tensor]) -> Tensor | None:
        grad, facts = evaluation.gradient, self.record.facts
        if grad is None or evaluation.need is Need.VALUE:
            return None
        # Shards must all take the same branch, and compiled code hides what it touches.
        if evaluation.backwards and (evaluation.touched or facts.compiled or self.layout.sharded):
            edited = self.layout.flatten(evaluation.grads())
            grad, wanted["clipped"], wanted["edited"] = believed_gradient(
                self.layout, grad, edited, may_be_clipping=facts.returns_its_loss
            )
        if facts.ranks_were_named and not self.layout.sharded:
            distributed.mean_(grad, facts.ranks)
        return grad if self.sign > 0 else grad.neg_()
