"""Newton's method by linear conjugate gradients on Hessian-vector products."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..result import Status
from .base import COUNT, FLAG, Rule, optional
from .curvature import equilibration
from .curvature.lbfgs_matrix import InverseHessian
from .curvature.truncated_cg import truncated_cg
from .objective import HessianOperator, Layout, Need, Objective
from .search.line import Line, Trial
from .search.memory import Memory
from .search.method import Method
from .search_optimizer import LineSearch, SearchOptimizer

LONG_SOLVE = 10  # products; from here a rough answer will do, and a preconditioner always pays
ROUGH = 0.25  # the share of the residual that a rough answer leaves
SCALE_CHECKS = {2 * 4**k for k in range(10)}  # iterations on one function


def _history_size(layout: Layout, options: dict[str, Any]) -> int:
    return int(options["history_size"] or min(max(2**22 // layout.size, 8), 256, 2 * layout.size))


class TruncatedNewton(Method):
    """Solves H d = -g roughly, with a preconditioner and a trust radius from earlier solves."""

    need = Need.GRAPH
    patience = 10

    def __init__(self, objective: Objective, memory: Memory, options: dict[str, Any]) -> None:
        super().__init__(objective, memory, options)
        self.inverse = InverseHessian(self.layout, self.vectors, self.shared, textbook=False)
        self.is_small = self.layout.size <= equilibration.EXACT_UP_TO
        self.solves_fully = self.is_small or options["line_search"] == "none"
        # Scales taken from one mini-batch would mislead on the next.
        is_new = not objective.point.repeats(self.shared["last_value"])
        if is_new and self.shared["scaled"] and not self.is_small:
            self.inverse.clear()
            self.shared.update(scaled=False, radius=math.inf)

    @staticmethod
    def stacks(layout: Layout, options: dict[str, Any]) -> dict[str, tuple[int, ...]]:
        return InverseHessian.stacks(_history_size(layout, options)) | {"scale": ()}

    @staticmethod
    def blank(layout: Layout, options: dict[str, Any]) -> dict[str, Any]:
        return InverseHessian.blank(layout, _history_size(layout, options)) | {
            "first_grad_norm": 0.0,
            "radius": math.inf,
            "scaled": False,
            "last_value": math.inf,
            "streak": 0,  # iterations in a row on one batch
        }

    @property
    def scale(self) -> Tensor | None:
        return self.vectors["scale"] if self.shared["scaled"] else None

    def direction(self) -> Tensor | Status:
        hessian, point, shared = self.objective.hessian(), self.objective.point, self.shared
        shared["streak"] = shared["streak"] + 1 if point.repeats(shared["last_value"]) else 0
        if self.is_small or shared["streak"] in SCALE_CHECKS:
            self._rescale(hessian, lenient=True)
        scale = 1.0 if self.scale is None else self.scale
        diagonal = None if self.scale is None else self.scale.square()
        unit = point.grad_norm  # a right-hand side of size 1 keeps CG's squares in range
        solve = truncated_cg(
            hessian,
            -point.grad / unit,
            lambda residual: self.inverse(residual, diagonal),
            scale=scale,
            radius=shared["radius"] / unit,
            forcing=self._forcing,
            limit=int(min(self.options["max_cg_iter"], 3 * self.layout.size)),
            keep=self.inverse.size,
        )
        if solve is None:
            return Status.NOT_FINITE
        # On a full batch the pairs stay nearly true, so even a short solve's are worth keeping.
        pays = shared["streak"] or solve.count >= LONG_SOLVE or len(self.inverse)
        if pays and not self.is_small:
            for direction, product in solve.pairs:
                self.inverse.add(direction, product, diagonal)
        self.details.update(cg_iterations=solve.count, negative_curvature=solve.negative_curvature)
        step = solve.step * unit
        scalars = (step / scale).norm(), step @ solve.product * unit
        self.length, self.curvature = self.layout.fetch(scalars)
        self.has_length = solve.has_length
        return self.by_group(step)

    def first_trial(self, line: Line, lr: float) -> float:
        return lr if self.has_length else lr * self.unit_step(line)

    def learn(self, line: Line, trial: Trial) -> None:
        """Set the radius by how well the quadratic model foretold the change."""
        self.shared["last_value"] = trial.point.value
        if self.solves_fully or line.is_flat(trial):
            return
        foretold = trial.step * line.slope + trial.step * trial.step * self.curvature / 2
        agreement = trial.change / foretold if foretold < 0 else 1.0
        fraction = trial.step / self.options["share"]
        if fraction < min(self.options["lr"] / self.options["share"], 1) or agreement < 0.25:
            self.shared["radius"] = min(fraction, 0.5) * self.length or math.inf
        elif agreement > 0.75:
            self.shared["radius"] = max(self.shared["radius"], 2 * max(fraction, 1) * self.length)

    def restart(self) -> bool:
        self.inverse.clear()
        self.shared["radius"] = math.inf
        if not self.is_small:
            self._rescale(self.objective.hessian())
        return not self.is_small

    def _forcing(self, count: int) -> float:
        """The share of the residual that may be left after `count` products.

        Falling with the gradient, it makes convergence superlinear. But a long solve is better cut
        short, since its directions improve the next one's preconditioner.
        """
        finest = math.sqrt(self.layout.eps)
        if self.solves_fully:
            return finest
        grad_norm = self.objective.point.grad_norm
        first = self.shared["first_grad_norm"] = self.shared["first_grad_norm"] or grad_norm
        least = ROUGH if count >= LONG_SOLVE else finest
        most = ROUGH if self.shared["streak"] else 2 * ROUGH  # a close solve overfits a mini-batch
        return min(most, max(math.sqrt(grad_norm / first), least))

    def _rescale(self, hessian: HessianOperator, lenient: bool = False) -> None:
        scale = equilibration.of_hessian(hessian, self.layout, self.scale, lenient)
        if scale is not None:
            self.vectors["scale"].copy_(scale)
            self.inverse.clear()
            self.shared.update(scaled=True, radius=math.inf, first_grad_norm=0.0)


class NewtonCG(SearchOptimizer):
    """Newton's method without the matrix: CG on H d = -g, then a search along d.

    Each CG iteration takes one exact Hessian-vector product from the ordinary closure. CG stops
    early far from the minimum, at a trust radius, and at negative curvature, which the step then
    follows. On a full batch, or after a long solve, an L-BFGS matrix made of CG's directions
    preconditions the next solve, an idea of Morales and Nocedal's. On a full batch, the variables
    are rescaled if many rows of the Hessian differ widely in size, or if any do and the search
    stalls.

    Args:
        params: The parameters, or groups of them. A group may set `lr` and `weight_decay`.
        lr: The multiple of d that the line search tries first.
        max_cg_iter: The most products in one solve.
        history_size: Pairs in the preconditioner. They take up to `4 * history_size` times the
            parameters' memory. By default 256, falling to 8 as the model grows.
        recompute: Hold the graph of one `backward` of the closure at a time, for a batch that comes
            in micro-batches. Each product then costs a call of the closure, which `max_eval` does
            not count. The steps are the same.
        line_search: `"wolfe"` (the strong Wolfe conditions), `"armijo"`, `"exact"`, `"halving"`, or
            `"none"` for the textbook iteration with the fixed step `lr`.
        c1: The share of the decrease promised by the slope that a step must achieve.
        c2: The Wolfe search ends when the slope is at most this share of the slope at the start.
        max_iter: The most iterations in one `step`.
        max_eval: The most calls of the closure in one `step`. None sets no limit.
        tolerance_grad: Stop when the gradient's max-norm is at most this. None goes as far as the
            dtype allows.
        tolerance_change: Stop when an iteration changes the loss, or every parameter, by less.
        weight_decay: Adds `weight_decay / 2` times the parameters' squared norm to the loss.
        maximize: Maximize the closure's value instead.

    Example:
        >>> import torch
        >>> x = torch.zeros(1000, dtype=torch.float64, requires_grad=True)
        >>> optimizer = NewtonCG([x], max_iter=20)
        >>> _ = optimizer.step(lambda: (x.exp() - 2 * x).sum())
        >>> round(x[0].item(), 10), optimizer.report.status.name
        (0.6931471806, 'CONVERGED')
    """

    _name = "NewtonCG"
    _method = TruncatedNewton
    _rules: ClassVar[Mapping[str, Rule]] = {
        **SearchOptimizer._rules,
        "max_cg_iter": COUNT,
        "history_size": optional(COUNT),
        "recompute": FLAG,
    }

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        max_cg_iter: int = 100,
        history_size: int | None = None,
        recompute: bool = False,
        line_search: LineSearch = "wolfe",
        c1: float = 1e-4,
        c2: float = 0.9,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        weight_decay: float = 0.0,
        maximize: bool = False,
    ) -> None:
        super().__init__(params, self._keywords(locals()))
