"""What all our optimizers share: checked options, a report, and state that survives saving."""

import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..result import StepReport

FORMAT_VERSION = 2

Rule = tuple[Callable[[Any], bool], str]
NON_NEGATIVE: Rule = (lambda value: 0 <= value < float("inf"), "a finite number, 0 or more")
COUNT: Rule = (lambda value: value >= 1 and value == int(value), "a whole number, 1 or more")
FLAG: Rule = (lambda value: value in (True, False), "True or False")


def optional(rule: Rule) -> Rule:
    return (lambda value: value is None or rule[0](value), f"None or {rule[1]}")


def one_of(*choices: str) -> Rule:
    return (lambda value: value in choices, "one of " + ", ".join(map(repr, choices)))


def check_option(name: str, value: Any, rule: Rule) -> None:
    holds, wanted = rule
    if isinstance(value, Tensor) and (value.numel() != 1 or value.is_complex()):
        raise ValueError(
            f"Tensor {name} must be 1-element and real, not {value.dtype} of shape "
            f"{tuple(value.shape)}. For several values, use parameter groups."
        )
    try:
        valid = holds(value)
    except (TypeError, OverflowError) as error:
        raise TypeError(f"{name} must be {wanted}, not {value!r}.") from error
    if not valid:
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")


@dataclass(eq=False)
class Runtime:
    """Everything that an optimizer changes as it runs, apart from `state` and `param_groups`.

    Fabric and Lightning wrap an optimizer in a subclass of its class that forwards only the
    attributes it cannot find. A class-level default would hide the real value from the wrapper, and
    an assignment would stay on the wrapper. One object that is never rebound has neither fault.

    Attributes:
        copied: The fields that `deepcopy` and `pickle` keep. The others start afresh.
    """

    copied: ClassVar[tuple[str, ...]] = ("report",)

    report: StepReport | None = None
    given: dict[int, torch.Size] = field(default_factory=dict)  # each parameter's shape, by its id


class BaseOptimizer(torch.optim.Optimizer):
    """An optimizer whose `state_dict` says what wrote it, and loads back exactly.

    The name and format version sit in the parameter groups, the one place that both
    `state_dict` and `torch.distributed.checkpoint` carry whole.
    """

    _name: ClassVar[str]  # stored in checkpoints, so a user's subclass keeps its parent's
    _rules: ClassVar[Mapping[str, Rule]] = {
        "lr": NON_NEGATIVE,
        "weight_decay": NON_NEGATIVE,
        "maximize": FLAG,
    }

    _runtime_type: ClassVar[type[Runtime]] = Runtime
    _runtime: Runtime

    def __init__(self, params: Any, defaults: dict[str, Any]) -> None:
        self._check_options(defaults)
        self._runtime = self._runtime_type()
        super().__init__(
            params, {**defaults, "optimizer": self._name, "format_version": FORMAT_VERSION}
        )

    def __getstate__(self) -> dict[str, Any]:
        copied = {name: getattr(self._runtime, name) for name in self._runtime.copied}
        return {**super().__getstate__(), "runtime": copied}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        copied = state.pop("runtime", {})
        super().__setstate__(state)
        if "defaults" in state:  # a copy or a pickle; `load_state_dict` comes here without them
            self._runtime = self._runtime_type(**copied)
            for name, default in self._constructor_defaults().items():
                for options in (self.defaults, *self.param_groups):
                    options.setdefault(name, default)
            for group in self.param_groups:
                self._upgrade(group, {p: self.state[p] for p in group["params"] if p in self.state})
            self.defaults["format_version"] = FORMAT_VERSION

    @property
    def report(self) -> StepReport | None:
        """What the last step did, or None before the first."""
        return self._runtime.report

    @report.setter
    def report(self, report: StepReport | None) -> None:
        self._runtime.report = report

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict):
            self._check_options(param_group)
        super().add_param_group(param_group)
        self._runtime.given.update(
            {id(param): param.shape for param in param_group["params"] if not is_lazy(param)}
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of `state_dict`, or raise an error and keep the present state.

        An option that did not exist when the state was saved keeps its present value.
        """
        # torch would cast every tensor to its parameter's dtype, and share it with the source. So
        # the state goes round it, after any pre-hooks of the user's and before any post-hooks.
        state: dict[Tensor, Any] = {}

        def take(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            self._check_origin(saved)
            entries, groups = dict(self._pair_with_parameters(saved)), []
            for live, group in zip(self.param_groups, saved["param_groups"], strict=True):
                groups.append({name: live[name] for name in self._rules if name in live} | group)
                own = {param: dict(entries[param]) for param in live["params"] if param in entries}
                self._upgrade(groups[-1], own)
                state.update({param: self._restored(param, entry) for param, entry in own.items()})
            return {**saved, "state": {}, "param_groups": groups}

        with (
            self.register_load_state_dict_pre_hook(take),
            self.register_load_state_dict_post_hook(lambda _: self._install(state), True),
        ):
            super().load_state_dict(state_dict)

    def _upgrade(self, group: dict[str, Any], states: dict[Tensor, dict[str, Any]]) -> None:
        if group["format_version"] < 2:
            self._migrate_from_1(group, states)
        group["format_version"] = FORMAT_VERSION

    def _migrate_from_1(self, group: dict[str, Any], states: dict[Tensor, dict[str, Any]]) -> None:
        """Bring one group's options, and its parameters' states, from format version 1 to 2.

        Change the dictionaries, but not the tensors in them, which may be the caller's.
        """

    def _install(self, state: dict[Tensor, Any]) -> None:
        """Take on the entries from `_restored`, once the saved options are in place."""
        self.state.update(state)

    def _constructor_defaults(self) -> dict[str, Any]:
        """The default of each option that has a rule, for pickles older than the option."""
        return {
            name: argument.default
            for cls in reversed(type(self).__mro__)
            if issubclass(cls, BaseOptimizer)
            for name, argument in inspect.signature(cls.__init__).parameters.items()
            if name in self._rules and argument.default is not argument.empty
        }

    def _check_options(self, options: Mapping[str, Any]) -> None:
        for name, rule in self._rules.items():
            if name in options:
                check_option(name, options[name], rule)

    def _check_origin(self, state_dict: dict[str, Any]) -> None:
        if {"state", "param_groups"} - set(state_dict):
            raise ValueError("This is no optimizer state. Pass the result of `state_dict()`.")
        for group in state_dict["param_groups"]:
            writer = group.get("optimizer", "another optimizer")
            if writer != self._name:
                raise ValueError(
                    f"This state was saved by {writer}, not by {self._name}. Load it into the "
                    "optimizer that saved it, or load only the model's weights."
                )
            if group["format_version"] > FORMAT_VERSION:
                raise ValueError(
                    f"This state has format version {group['format_version']}, and this release "
                    f"reads up to {FORMAT_VERSION}. Upgrade torchopt-ext."
                )

    def _pair_with_parameters(self, state_dict: dict[str, Any]) -> list[tuple[Tensor, Any]]:
        saved = [group["params"] for group in state_dict["param_groups"]]
        live = [group["params"] for group in self.param_groups]
        if list(map(len, saved)) != list(map(len, live)):
            raise ValueError(
                f"This state has groups of {list(map(len, saved))} parameters, and the optimizer "
                f"has {list(map(len, live))}. Build it with the same groups."
            )
        return [
            (param, state_dict["state"][key])
            for keys, params in zip(saved, live, strict=True)
            for key, param in zip(keys, params, strict=True)
            if key in state_dict["state"]
        ]

    def _restored(self, param: Tensor, saved: dict[str, Any]) -> dict[str, Any]:
        """A copy of one parameter's saved state, on its device. Raise here if it does not fit."""
        return {
            name: value.to(param.device, copy=True) if torch.is_tensor(value) else deepcopy(value)
            for name, value in saved.items()
        }
