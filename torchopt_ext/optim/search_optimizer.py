"""The `torch.optim.Optimizer` round a line-search method."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, Literal, get_args

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup
from torch.nn.parameter import is_lazy

from .. import torch_compat
from ..result import Status, StepReport
from . import distributed
from .base import COUNT, NON_NEGATIVE, BaseOptimizer, Rule, Runtime, check_option, one_of, optional
from .capture import refuse_capture
from .closure import wrappers
from .closure.diagnostics import missing_closure
from .closure.evaluation import Closure
from .closure.objective import ClosureObjective
from .closure.runner import ClosureRecord, Runner
from .closure.scaling import LossScaling, initialise
from .closure.sharding import check_placements
from .closure.stack import scaler_is_stepping
from .objective import Layout, Need, OutOfEvaluations, signature
from .search.driver import Driver, blank_memory, forget_released_verdict
from .search.memory import Memory, describes
from .search.method import Method

LineSearch = Literal["armijo", "wolfe", "exact", "halving", "none"]

_FRACTION: Rule = (lambda value: 0 < value < 1, "between 0 and 1")
TORCH_MAX_EVAL = 25  # the default of torch's LBFGS, which is 5/4 of its max_iter
_PER_GROUP = {"lr", "weight_decay", "lower", "upper"}


@dataclass(eq=False)
class SearchRuntime(Runtime):
    """What is rebuilt on demand, so that a copied or unpickled optimizer needs none of it."""

    record: ClosureRecord | None = None
    layout: Layout | None = None
    memory: Memory | None = None


def _no_step(status: Status, calls: int) -> StepReport:
    return StepReport(
        status=status, loss=None, step_size=0.0, grad_norm=None, evaluations=calls, iterations=0
    )


@cache
def _default_options(constructor: Callable[..., None]) -> dict[str, Any]:
    arguments = inspect.signature(constructor).parameters.values()
    return {each.name: each.default for each in arguments if each.default is not each.empty}


class SearchOptimizer(BaseOptimizer):
    """An optimizer that calls its closure as often as a line search needs."""

    _method: ClassVar[type[Method]]
    _rules: ClassVar[Mapping[str, Rule]] = {
        **BaseOptimizer._rules,
        "line_search": one_of(*get_args(LineSearch)),
        "max_iter": COUNT,
        "max_eval": optional(COUNT),
        "tolerance_grad": optional(NON_NEGATIVE),
        "tolerance_change": optional(NON_NEGATIVE),
        "c1": _FRACTION,
        "c2": _FRACTION,
    }

    _runtime_type = SearchRuntime
    _runtime: SearchRuntime

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if torch_compat.is_fabric_wrapper(cls):
            cls.step = wrappers.past_fabrics_scaler(cls.step)  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        # accelerate replaces `step` just before it hands us to its scaler.
        if name == "step" and (scaler := wrappers.scaler_of_caller(self)):
            self.attach(scaler=scaler)
        super().__setattr__(name, value)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """True to an attached scaler, whose `step(optimizer, closure)` then leaves all to us.

        Lightning and Fabric ask too, and would refuse to clip the gradients.
        """
        return self._record.scaler is not None and scaler_is_stepping()

    @property
    def _record(self) -> ClosureRecord:
        if self._runtime.record is None:
            self._runtime.record = ClosureRecord(second_order=self._method.need is Need.GRAPH)
        return self._runtime.record

    @classmethod
    def configure(cls, x: Tensor, **given: Any) -> tuple[type[Method], dict[str, Any]]:
        """The method, and its checked options for the one parameter `x`, without an optimizer.

        Building any `torch.optim.Optimizer` imports torch's compiler, which takes a second.
        """
        defaults = _default_options(cls.__init__)
        for name in given.keys() - defaults.keys():
            raise TypeError(f"{cls._name} has no option {name!r}. It has {', '.join(defaults)}.")
        for name in given.keys() & cls._rules.keys():
            check_option(name, given[name], cls._rules[name])
        options = cls._keywords(defaults | given)
        options.update(params=[x], lr=float(options["lr"]), share=1.0)
        cls._check_combination(options)
        cls._method.check_size([x], options)
        return cls._method, options

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        try:
            self._check_group(group)
        except Exception:
            self.param_groups.pop()
            raise
        group.setdefault("base_lr", float(group["lr"]))

    def attach(
        self,
        modules: nn.Module | Iterable[nn.Module] | None = None,
        process_group: ProcessGroup | None = None,
        scaler: torch.GradScaler | None = None,
    ) -> None:
        """Name what the optimizer cannot find by watching the closure.

        What is named here is not saved or copied with the optimizer.

        Args:
            modules: Modules whose buffers the closure changes without calling them.
            process_group: The ranks that share this problem without DDP or FSDP2. The loss and its
                derivatives are averaged over them. Otherwise each such rank has its own problem.
            scaler: The `GradScaler` for fp16. The closure returns the unscaled loss, and may leave
                `scaler.scale` out. `step` unscales the gradients and calls `scaler.update`, so
                another optimizer needs another scaler. An overflow at the step's starting point
                lowers the scale and skips the step. Save the scale with `scaler.state_dict()`.
        """
        if not isinstance(scaler, torch.GradScaler | None):
            raise TypeError(f"scaler must be a torch.GradScaler, not a {type(scaler).__name__}.")
        record = self._record
        for module in [modules] if isinstance(modules, nn.Module) else modules or ():
            record.facts = record.facts.including(module)
        if process_group is not None:
            record.facts = replace(record.facts, ranks=[process_group], ranks_were_named=True)
        if scaler is not None and scaler.is_enabled() and scaler is not record.scaler:
            initialise(scaler, self.param_groups[0]["params"][0].device)
            record.scaler, record.facts = scaler, replace(record.facts, inspected=False)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As torch's, without the profiler's marks, which are slow inside a watched closure."""
        if not set_to_none:
            return super().zero_grad(set_to_none)
        for group in self.param_groups:
            for param in group["params"]:
                param.grad = None
        return None

    def step(self, closure: Closure | None = None) -> Any:
        """Iterate, set `report`, and return the loss from before the step.

        The closure recomputes the loss and returns it. It may call `zero_grad` and `backward`, as
        in torch's documentation, or leave both to the optimizer. A trial that needs only the loss
        skips the closure's `backward`, so afterwards `.grad` holds the last gradient computed.

        Before each repeated call the modules' buffers are restored, and so are the generators of
        torch, Python and NumPy, and any `torch.Generator` that is passed to an operation. The first
        call finds the modules. It runs uncompiled, so compiled code costs one more call, once.

        Each call synchronises with the host once, and a scaler once more in a step. The Newton
        methods add one for each CG iteration (two with a scaler), and at most five an iteration.
        """
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._step)(closure)
        return self._step(closure)

    @torch.no_grad()
    def _step(self, closure: Closure | None) -> Any:
        refuse_capture(self._name)
        groups, record = list(self._trainable().values()), self._record
        if (
            not record.facts.inspected
        ):  # before any return: under ZeRO a rank may hold no parameters
            distributed.require_whole_model(self._name, distributed.find_partition(self))
        if not any(is_lazy(param) or param.numel() for param in self._trainable()):
            return self._skip(closure)
        options = self._options(groups)
        memory = self._prepare(options)
        if closure is None:
            if options["lr"] == 0:
                return None  # torch.distributed.checkpoint asks for the state in this way
            distributed.require_shapes(self._name, self, self._runtime.given)  # as in DeepSpeed
            raise missing_closure(self._name)
        scaling = LossScaling(record.scaler, self, memory.layout.device) if record.scaler else None
        runner = Runner(closure, memory.layout, record, options, scaling)
        with runner.session():
            objective = ClosureObjective(runner, groups)
            try:
                self.report = self._descend(objective, memory, options)
            finally:
                objective.settle()
        status = self.report.status
        if not (scaling and scaling.overflowed):
            memory.shared["func_evals"] += runner.calls
            if not self.report.iterations and status is not Status.SKIPPED:
                # torch counts an iteration that finds no step, and DeepXDE's loop ends on it.
                memory.shared["n_iter"] += 1
        starved = status is Status.MAX_EVAL and not self.report.iterations
        if starved or status in (Status.NOT_FINITE, Status.LINE_SEARCH_FAILED):
            record.diagnostics.warn_once(f"{self._name}: {status.message} See optimizer.report.")
        return objective.first_loss

    def _skip(self, closure: Closure | None) -> Any:
        """The step when all parameters are frozen. Lightning still needs its closure called."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        self.report = _no_step(Status.SKIPPED, int(closure is not None))
        return loss

    def _descend(
        self, objective: ClosureObjective, memory: Memory, options: dict[str, Any]
    ) -> StepReport:
        runner = objective.runner
        try:
            if not objective.begin(self._method.need):
                return _no_step(objective.reason_to_skip(), objective.calls)
        except OutOfEvaluations:
            return _no_step(Status.MAX_EVAL, objective.calls)
        driver = Driver(self._method, objective, memory, options)
        # If the closure clamps the parameters, its slopes do not describe its values. A search
        # could then spend any number of calls, along a direction that a fresh start would mend.
        misleading = runner.facts.moves_parameters and not runner.record.second_order
        if misleading and runner.max_eval is None:
            runner.max_eval = max(options["max_iter"] * 5 // 4, TORCH_MAX_EVAL)
        report = driver.run()
        if misleading and report.status is Status.MAX_EVAL:
            driver.method.restart()
        return report

    def _options(self, groups: list[dict[str, Any]]) -> dict[str, Any]:
        """The options of the whole step, with the largest of the groups' learning rates."""
        for group in self.param_groups[1:]:
            self._check_shared(group)
        lr, base_lr = (max(float(group[name]) for group in groups) for name in ("lr", "base_lr"))
        share = lr / base_lr if lr < base_lr else 1.0  # what a scheduler has left of it
        return self.param_groups[0] | {"lr": lr, "share": share}

    @classmethod
    def _keywords(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        """The options among a constructor's local variables."""
        known = cls._rules.keys() | _PER_GROUP
        return {name: value for name, value in arguments.items() if name in known}

    def _trainable(self) -> dict[Tensor, dict[str, Any]]:
        """Each parameter that can move, once even if it is listed twice, with its group."""
        return {p: group for group in self.param_groups for p in group["params"] if p.requires_grad}

    def _prepare(self, options: dict[str, Any]) -> Memory:
        runtime, params = self._runtime, list(self._trainable())
        if runtime.layout is None or runtime.layout.signature != signature(params):
            self._check_parameters(params)
            runtime.layout = Layout(params)
        layout = runtime.layout
        stacks = self._method.stacks(layout, options)
        if runtime.memory is None or not runtime.memory.follow(self.state, layout, stacks):
            runtime.memory = None  # free it before its successor is allocated
            self._method.check_size(params, options)
            blank = blank_memory(self._method, layout, options)
            runtime.memory = Memory(self.state, layout, blank, stacks)
        return runtime.memory

    def _check_group(self, group: dict[str, Any]) -> None:
        self._check_shared(group)
        self._check_combination(group)
        for name in ("lower", "upper"):
            if name not in self.defaults and group.get(name) is not None:
                raise ValueError(f"{self._name} takes no bounds. Use LBFGS for {name}.")

    @classmethod
    def _check_combination(cls, group: dict[str, Any]) -> None:
        """Check one group's options against one another, and against its parameters."""
        if group["line_search"] == "wolfe" and group["c1"] >= group["c2"]:
            raise ValueError(
                f"The Wolfe conditions need c1 < c2, not {group['c1']}, {group['c2']}."
            )

    def _check_shared(self, group: dict[str, Any]) -> None:
        first = self.param_groups[0]
        for name in self._rules.keys() - _PER_GROUP:
            if name in first and group[name] != first[name]:
                raise ValueError(
                    f"All groups share one line search, so {name} must be the same in each, not "
                    f"{first[name]!r} and {group[name]!r}. Pass it to the optimizer itself."
                )

    def _check_parameters(self, params: Sequence[Tensor]) -> None:
        if any(map(is_lazy, params)):
            raise RuntimeError(
                f"{self._name} must know the parameters' shapes, and a lazy module has none yet. "
                "Run one forward pass before the first step."
            )
        check_placements(self._name, params, second_order=self._method.need is Need.GRAPH)

    def _migrate_from_1(self, group: dict[str, Any], states: dict[Tensor, dict[str, Any]]) -> None:
        for state in states.values():
            forget_released_verdict(state)

    def _restored(self, param: Tensor, saved: dict[str, Any]) -> dict[str, Any]:
        if saved and tuple(saved["shape"]) != tuple(param.shape):
            raise ValueError(
                f"This state is for a parameter of shape {tuple(saved['shape'])}, not "
                f"{tuple(param.shape)}. Build the same model as the one that was saved."
            )
        return dict(saved)

    def _install(self, state: dict[Tensor, Any]) -> None:
        """Copy the saved history straight into flat vectors, so that it is never held twice."""
        params = list(self._trainable())
        if params and describes(state, params):
            self.state.update(state)
            with torch.inference_mode(False), torch.no_grad():
                self._prepare(self.param_groups[0])
        else:  # parameters may yet be cast, frozen or thawed before the next step
            self._runtime.memory = None
            for param, saved in state.items():
                self.state[param] = super()._restored(param, saved)
