"""Calling the closure again and again in one step, as if it were a pure function."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.parallel import DistributedDataParallel

from .. import distributed
from ..objective import Layout, Need, OutOfEvaluations
from ..objective.graph import GradientGraph
from ..objective.hessian_check import HessianCheck
from ..objective.replay import Replay, host_generator_states, snapshot_host_generators
from ..objective.trial_errors import TrialErrors, UnsupportedClosure, is_fatal
from .buffers import snapshot_buffers, snapshot_gradient
from .diagnostics import Diagnostics, check_error
from .evaluation import Closure, Evaluation
from .facts import ClosureFacts, Inspector, alive
from .recompute import HessianPass, OfPart
from .scaling import LossScaling

_REORDERING = 16  # in units of eps: how far a loss moves when its sums come in another order


class ClosureRecord:
    """What one optimizer keeps about its closure between steps. None of it is saved.

    Attributes:
        outline: The names of the autograd nodes that were seen while recomputing.
        trainers_loss: The loss of a pass that a trainer has made at the present parameters, whose
            gradient is in `.grad`. While it is set, the trainer's closure may just return it.
    """

    def __init__(self, second_order: bool) -> None:
        self.second_order = second_order
        self.facts, self.outline = ClosureFacts(), GradientGraph()
        self.diagnostics, self.hessian_check = Diagnostics(second_order), HessianCheck(second_order)
        self.scaler: torch.GradScaler | None = None
        self.trainers_loss: Tensor | None = None


class Runner:
    """Makes the calls of one step. Use it inside `with runner.session():`.

    Attributes:
        calls: All calls of the closure.
        evaluations: Those that count against `max_eval`: all but the Hessian's passes.
    """

    def __init__(
        self,
        closure: Closure,
        layout: Layout,
        record: ClosureRecord,
        options: dict[str, Any],
        scaling: LossScaling | None,
    ) -> None:
        self.closure, self.layout, self.record, self.scaling = closure, layout, record, scaling
        self.max_eval, self._recompute = options["max_eval"], options.get("recompute")
        self.calls = self.evaluations = 0
        self.replay = Replay([*layout.devices, *record.facts.devices])
        if modules := alive(record.facts.with_buffers):
            self.replay.add("known modules", partial(snapshot_buffers, modules))
        self.errors, self._settings = TrialErrors(), ExitStack()
        kind = layout.device.type
        self._autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None

    @property
    def facts(self) -> ClosureFacts:
        return self.record.facts

    @property
    def recomputes(self) -> bool:
        """A method without the option, which seldom wants a Hessian, never holds several graphs."""
        return self.facts.backwards > 1 if self._recompute is None else self._recompute

    @contextmanager
    def session(self) -> Iterator[None]:
        with self._settings as stack:
            stack.callback(self.replay.finish)
            if self._autocast:
                stack.callback(torch.clear_autocast_cache)
                stack.enter_context(torch.autocast(self.layout.device.type, enabled=False))
            if self.scaling:
                stack.callback(self.scaling.finish)
            if self.record.second_order:
                # For the whole step: checkpointing runs the forward again in every product.
                stack.enter_context(torch.compiler.set_stance("force_eager"))
                stack.enter_context(sdpa_kernel(SDPBackend.MATH))
                self._avoid_cudnn()
            yield
        if self.evaluations != self.max_eval:
            self.errors.raise_if_all_failed()

    def first(self, need: Need) -> Evaluation:
        """The step's first evaluation. Its `leftover` tells of gradients from before the step."""
        record, given = self.record, self.record.trainers_loss
        untested = given is not None and self.facts.repeats_trainers_pass is None
        inspecting = untested or not self.facts.inspected
        if inspecting or not (self.facts.repeats_trainers_pass and self._knows_parameters()):
            record.trainers_loss = None
        evaluation = first = self._inspect(need) if inspecting else self.evaluate(need)
        if first.loss is None:
            return first
        if not self._knows_parameters():
            evaluation, inspecting = self._inspect(need), True
        # Eager and compiled code draw different dropout masks, and so does cuDNN.
        if inspecting and (self._avoid_cudnn() if record.second_order else self.facts.compiled):
            evaluation = self.evaluate(need)
        if untested and given is not None:
            self._compare_with_trainers_pass(evaluation.loss_tensor(), given)
        evaluation.leftover = first.leftover
        return evaluation

    def evaluate(self, need: Need, inspector: Inspector | None = None) -> Evaluation:
        """Call the closure, with generators and buffers as they were at the start of the step."""
        if self.evaluations == self.max_eval:
            raise OutOfEvaluations
        self.evaluations += 1
        evaluation = self.blank(need)
        evaluation.inspector = inspector
        evaluation.readers = None if self.record.diagnostics.forward_is_inside else set()
        if self.record.trainers_loss is not None:
            evaluation.take_gradient()
            evaluation.backwards = self.facts.backwards
        try:
            self._call(evaluation)
        except Exception as error:
            check_error(error, evaluation.is_repeat)
            if not (evaluation.graph.unfinished and self.record.second_order) or is_fatal(error):
                raise
            return self._evaluate_without_graph(evaluation, error)
        if self.scaling and evaluation.gradient is not None:
            self.scaling.unscale_(evaluation.gradient)
        return evaluation

    def blank(self, need: Need, kind: Callable[..., Any] = Evaluation) -> Any:
        """An evaluation that has not been made, with no loss and no gradient."""
        need = min(need, Need.GRADIENT) if self.record.hessian_check.failed else need
        outline = self.record.outline if self.recomputes else None
        is_repeat = self.calls > 0
        return kind(
            self.layout, need, self.facts, self.replay, is_repeat, self.scaling, None, outline
        )

    def sum_over_parts(self, of_part: OfPart) -> Tensor:
        """Call the closure, and sum a function of each micro-batch's Hessian."""
        self._call(hessian_pass := self.blank(Need.GRAPH, partial(HessianPass, of_part=of_part)))
        if hessian_pass.total is None:
            raise UnsupportedClosure("The closure skipped its backward when it was called again.")
        return hessian_pass.total

    def _call(self, evaluation: Evaluation) -> None:
        if self.calls:
            leaves = alive(self.facts.outside_leaves)
            self.replay.rewind(partial(snapshot_gradient, leaf) for leaf in leaves)
        # Saving Python's and NumPy's generators is slow, so only a closure that uses them pays. One
        # that starts to use them later makes searches stumble, and is caught on a third call.
        suspect = not self.facts.draws_on_host and (evaluation.inspector or self.calls == 2)
        states = host_generator_states() if suspect else None
        if suspect or self.facts.draws_on_host:
            self.replay.add("host generators", snapshot_host_generators)
        if self.scaling:
            self.scaling.reset()
        self.calls += 1
        try:
            with self._surroundings(evaluation):
                evaluation.run(self.closure)
            evaluation.complete()
        finally:
            self.record.facts, self.record.trainers_loss = evaluation.facts, None
        if suspect and states != host_generator_states():
            self.record.facts = replace(self.facts, draws_on_host=True)

    def _surroundings(self, evaluation: Evaluation) -> ExitStack:
        stack = ExitStack()
        if self._autocast:
            torch.clear_autocast_cache()  # its casts are of the weights before they moved
            stack.enter_context(torch.autocast(self.layout.device.type, self._autocast))
        if self.facts.under_ddp and self.facts.backwards > 1 and evaluation.skips_backward():
            # Left waiting for a backward, DDP would reduce the next call's first micro-batch.
            for module in alive(self.facts.modules.values()):
                if isinstance(module, DistributedDataParallel):
                    stack.enter_context(module.no_sync())
                    stack.callback(setattr, module, "require_forward_param_sync", True)
        return stack

    def _inspect(self, need: Need) -> Evaluation:
        inspector = Inspector(self.facts, self.layout, self.replay)
        with inspector.watching():
            evaluation = self.evaluate(need, inspector)
        if evaluation.loss is None:
            if evaluation.backwards:
                raise TypeError("The closure called backward but returned None. Return the loss.")
            return evaluation
        facts = inspector.conclude(evaluation.loss_tensor(), evaluation.scale)
        self.record.diagnostics.check_facts(facts, has_scaler=self.scaling is not None)
        self.record.facts = replace(facts, draws_on_host=self.facts.draws_on_host)
        return evaluation

    def _knows_parameters(self) -> bool:
        known = self.facts.param_ids
        return all(param.grad is None or id(param) in known for param in self.layout.params)

    def _compare_with_trainers_pass(self, ours: Tensor, theirs: Tensor) -> None:
        """That pass can stand for a step's first evaluation only if it is of the same function."""
        both = torch.stack([ours - distributed.local(theirs).to(ours), ours]).abs()
        gap, size = distributed.sum_(both, self.facts.ranks).tolist()
        repeats = gap <= _REORDERING * self.layout.eps * size
        self.record.facts = replace(self.facts, repeats_trainers_pass=repeats)
        self.record.diagnostics.check_repetition(gap, size)

    def _avoid_cudnn(self) -> bool:
        """Turn cuDNN off for the step if it would run an RNN, since that has no second derivative.

        Returns whether this changed anything.
        """
        on_cuda = any(device.type == "cuda" for device in self.facts.devices)
        if not (self.facts.recurrent and on_cuda and torch.backends.cudnn.enabled):
            return False
        self._settings.enter_context(without_cudnn())
        return True

    def _evaluate_without_graph(self, failed: Evaluation, error: Exception) -> Evaluation:
        """Some backward passes, such as one that calls NumPy, fail only when asked for a graph."""
        if self.facts.under_ddp or self.facts.ranks:  # they cannot start a backward again
            error.add_note(
                "This backward ran with create_graph=True. If a custom autograd.Function cannot "
                "do that, mark its backward @once_differentiable, or use LBFGS."
            )
            raise error
        if failed.inspector:
            failed.inspector.forget_backwards()
        evaluation = self.evaluate(Need.GRADIENT, failed.inspector)
        evaluation.leftover = failed.leftover
        self.record.hessian_check.fail(f"backward with create_graph=True raised {error!r}")
        return evaluation


@contextmanager
def without_cudnn() -> Iterator[None]:
    """Turn cuDNN off, and leave its other flags as they are."""
    flags = torch.backends.cudnn.flags
    unchanged: dict[str, Any] = dict.fromkeys(inspect.signature(flags).parameters)
    with ExitStack() as stack:
        # torch cannot save its flags once `fp32_precision` is set. Differences then take over.
        with suppress(RuntimeError):
            stack.enter_context(flags(**unchanged | {"enabled": False}))
        yield
