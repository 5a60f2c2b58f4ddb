"""Limited-memory BFGS, with bounds."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..inputs import as_real, open_bound
from ..memory_guard import require_memory
from .base import COUNT, Rule, check_option, one_of, optional
from .curvature.lbfgs_matrix import InverseHessian
from .objective import Layout, Objective, flat_size
from .search.line import Line, Trial
from .search.memory import Memory
from .search.method import Method
from .search_optimizer import LineSearch, SearchOptimizer


class QuasiNewton(Method):
    """Goes along -Hg in the coordinates that no bound holds back."""

    learns_gradients = True

    def __init__(self, objective: Objective, memory: Memory, options: dict[str, Any]) -> None:
        super().__init__(objective, memory, options)
        bare = options["line_search"] == "none"
        self.inverse = InverseHessian(self.layout, self.vectors, self.shared, textbook=bare)

    @staticmethod
    def check_size(params: Sequence[Tensor], options: dict[str, Any]) -> None:
        pairs, (n, width) = int(options["history_size"]), flat_size(params)
        require_memory(
            (2 * n + pairs) * pairs * width,
            options["max_memory"],
            params[0].device,
            what=f"A history of {pairs:,} steps for {n:,} parameters",
            remedy="Lower history_size, or use NonlinearCG, which keeps one vector.",
        )

    @staticmethod
    def stacks(layout: Layout, options: dict[str, Any]) -> dict[str, tuple[int, ...]]:
        return InverseHessian.stacks(int(options["history_size"]))

    @staticmethod
    def blank(layout: Layout, options: dict[str, Any]) -> dict[str, Any]:
        return InverseHessian.blank(layout, int(options["history_size"]))

    def direction(self) -> Tensor:
        objective, point = self.objective, self.objective.point
        downhill = objective.free_part(-point.grad, point.x, point.grad)
        step = self.inverse(downhill, objective.vectors.rates)
        return objective.free_part(step, point.x, point.grad)

    def first_trial(self, line: Line, lr: float) -> float:
        return lr if len(self.inverse) else lr * self.unit_step(line)

    def learn(self, line: Line, trial: Trial) -> None:
        s, y = trial.point.x - line.start.x, trial.point.grad - line.start.grad
        if self.objective.box:
            y.masked_fill_(line.direction == 0, 0)  # learn the Hessian of the free coordinates
        self.inverse.add(s, y, self.objective.vectors.rates)
        self.details["history"] = len(self.inverse)

    def restart(self) -> bool:
        remembered = len(self.inverse) > 0
        self.inverse.clear()
        return remembered


class LBFGS(SearchOptimizer):
    """Limited-memory BFGS, in place of `torch.optim.LBFGS`.

    It goes along -Hg, where H is a multiple of I corrected by the latest pairs of a step s and the
    gradient's change y (Liu and Nocedal, 1989):

        H <- (I - s y' / s'y) H (I - y s' / s'y) + s s' / s'y

    It takes all the arguments of torch's class. The line search is on unless `line_search="none"`,
    and it runs to the limit of the dtype whatever the loss's scale. Each pair comes from one
    closure, so batches may change between steps.

    Args:
        params: The parameters, or groups of them. A group may set `lr`, `weight_decay`, `lower`
            and `upper`.
        lr: The multiple of -Hg that the line search tries first.
        max_iter: The most iterations in one `step`.
        max_eval: The most calls of the closure in one `step`. None sets no limit, unless the
            closure changes the parameters; then it is 5/4 of `max_iter`, and at least 25.
        tolerance_grad: Stop when the gradient's max-norm is at most this. None goes as far as the
            dtype allows.
        tolerance_change: Stop when an iteration changes the loss, or every parameter, by less.
        history_size: Pairs to remember. They take `2 * history_size` times the parameters' memory.
        line_search_fn: torch's name for the search. None and `"strong_wolfe"` both leave the choice
            to `line_search`.
        line_search: `"wolfe"` (the strong Wolfe conditions), `"armijo"`, `"exact"`, `"halving"`, or
            `"none"` for the textbook iteration with the fixed step `lr`.
        c1: The share of the decrease promised by the slope that a step must achieve.
        c2: The Wolfe search ends when the slope is at most this share of the slope at the start.
        lower: A lower bound: a number, or a tensor that broadcasts to each parameter. Each group
            may have its own. Parameters outside are first moved onto the bound, and the closure is
            never called outside. The gradient's norm leaves out what a bound holds back.
        upper: Likewise an upper bound.
        weight_decay: Adds `weight_decay / 2` times the parameters' squared norm to the loss.
        maximize: Maximize the closure's value instead.
        max_memory: The most bytes that the history may take; a larger one raises an error. None
            means the device's memory, or what `ulimit` or a container leaves of it.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = LBFGS([x], upper=1.0)
        >>> _ = optimizer.step(lambda: (x - torch.tensor([0.5, 5.0])).square().sum())
        >>> x.detach(), optimizer.report.status.name
        (tensor([0.5000, 1.0000]), 'CONVERGED')
    """

    _name = "LBFGS"
    _method = QuasiNewton
    _rules: ClassVar[Mapping[str, Rule]] = {
        **SearchOptimizer._rules,
        "history_size": COUNT,
        "max_memory": optional((lambda value: value > 0, "a positive number of bytes")),
    }

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int = 100,
        line_search_fn: Literal["strong_wolfe"] | None = None,
        *,
        line_search: LineSearch = "wolfe",
        c1: float = 1e-4,
        c2: float = 0.9,
        lower: float | Tensor | None = None,
        upper: float | Tensor | None = None,
        weight_decay: float = 0.0,
        maximize: bool = False,
        max_memory: float | None = None,
    ) -> None:
        super().__init__(params, self._keywords(locals()))

    @classmethod
    def _keywords(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        line_search_fn, line_search = arguments["line_search_fn"], arguments["line_search"]
        check_option("line_search_fn", line_search_fn, optional(one_of("strong_wolfe")))
        if line_search_fn and line_search != "wolfe":
            raise ValueError(f"line_search_fn contradicts line_search={line_search!r}. Give one.")
        return super()._keywords(arguments)

    @classmethod
    def _check_combination(cls, group: dict[str, Any]) -> None:
        super()._check_combination(group)
        if group["lower"] is None and group["upper"] is None:
            return
        lower = _checked_bound(group, "lower", -torch.inf)
        upper = _checked_bound(group, "upper", torch.inf)
        if not bool(((lower <= upper) & (lower < torch.inf) & (upper > -torch.inf)).all()):
            raise ValueError("The bounds leave no room. They need lower <= upper, and no NaN.")


def _checked_bound(group: dict[str, Any], name: str, default: float) -> Tensor:
    """One bound of a group, on the CPU. A list or array becomes a tensor, which can be saved."""
    given = open_bound(group[name], default)
    bound = as_real(
        name,
        given.cpu() if isinstance(given, Tensor) else given,
        torch.float64,
        torch.device("cpu"),
    )
    if not isinstance(given, Tensor) and group[name] is not None:
        group[name] = bound if bound.ndim else float(bound)
    for param in group["params"]:
        if param.is_complex():
            raise ValueError("Complex parameters have no order, so they cannot have bounds.")
        pairs = zip(reversed(bound.shape), reversed(param.shape), strict=False)
        if bound.ndim > param.ndim or any(ours not in (1, theirs) for ours, theirs in pairs):
            raise ValueError(
                f"{name} has shape {tuple(bound.shape)}, which does not broadcast to a parameter "
                f"of shape {tuple(param.shape)}. Give that parameter a group of its own."
            )
    return bound
