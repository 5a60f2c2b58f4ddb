"""Newton's method on the dense Hessian."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from ..calculus.spectrum import Spectrum, eigh
from ..memory_guard import require_room
from ..result import Status
from ..solve.linear.recurrence import Recurrence
from .base import COUNT, FLAG, Rule, optional
from .curvature import equilibration
from .objective import Layout, Need, flat_size
from .search.method import Method
from .search_optimizer import LineSearch, SearchOptimizer

MATRICES_HELD = 6  # the Hessian, its scaled copy, eigenvectors, LAPACK's workspace, the inverse
REUSE_FROM = 100  # unknowns; below this a new Hessian costs no more than a few products


class DenseNewton(Method):
    """Solves H d = -g, with H made positive definite where it is not."""

    need = Need.GRAPH
    patience = 5

    @staticmethod
    def check_size(params: Sequence[Tensor], options: dict[str, Any]) -> None:
        n, width = flat_size(params)
        if n > (limit := options["max_parameters"]):
            matrix = n * n * width / 1e9
            raise ValueError(
                f"Newton's Hessian for {n:,} parameters takes {matrix:,.3g} GB of memory, and a "
                f"step about {MATRICES_HELD * matrix:,.3g} GB. Use NewtonCG, which never forms it, "
                f"or raise max_parameters from {limit:,}."
            )
        require_room(
            MATRICES_HELD * n * n * width,
            params[0].device if params else torch.device("cpu"),
            what=f"A step with Newton's Hessian for {n:,} parameters",
            remedy="Use NewtonCG, which never forms it.",
        )

    @staticmethod
    def blank(layout: Layout, options: dict[str, Any]) -> dict[str, Any]:
        size = layout.size if layout.size >= REUSE_FROM else 0
        root = torch.zeros(size, size, dtype=layout.dtype, device=layout.device)
        return {"inverse_root": root, "reusable": False}

    def direction(self) -> Tensor | Status:
        step = self._by_reuse() if self.shared["reusable"] else None
        self.details["rebuilt"] = step is None
        if step is None:
            if (hessian := self.hessian_matrix()) is None:
                return Status.NOT_FINITE
            step = self._solve(hessian, -self.objective.point.grad)
        if not 0 < float(self.layout.max_norm(step)) < math.inf:
            return Status.SINGULAR
        return self.by_group(step)

    def restart(self) -> bool:
        reused, self.shared["reusable"] = self.shared["reusable"], False
        return reused

    def hessian_matrix(self) -> Tensor | None:
        product = self.objective.hessian()
        matrix = product.dense(self.options["chunk_size"])
        if (hessian := equilibration.without_noise(matrix, product, self.layout)) is not None:
            self._note_condition(hessian)
        return hessian

    def _solve(self, hessian: Tensor, downhill: Tensor) -> Tensor:
        options, bare = self.options, self.options["line_search"] == "none"
        if options["pseudo_inverse"]:
            rounding = len(hessian) * self.layout.eps  # unscaled, so that the step is the shortest
            spectrum = Spectrum.of(hessian, scale=torch.ones_like(downhill), rounding=rounding)
            if not bare:
                spectrum.curvatures.abs_()
            return spectrum.solve(downhill)
        if self.objective.vectors.movable is not None:
            hessian.diagonal().add_(1 - self.objective.vectors.movable)
        if bare:
            return torch.linalg.solve_ex(hessian, downhill).result
        factor = _cholesky(hessian, self.layout.eps)
        reusable = len(hessian) >= REUSE_FROM and not options["condition_number"]
        if factor is None:
            root, convex = _inverse_root(hessian, self.layout.eps)
        elif reusable:
            identity = torch.ones_like(downhill).diag()
            root = torch.linalg.solve_triangular(factor.mT, identity, upper=True)
        else:
            return torch.cholesky_solve(downhill[:, None], factor)[:, 0]
        if reusable:
            self.shared["inverse_root"].copy_(root)
            self.shared["reusable"] = factor is not None or bool(convex)
        return root @ (downhill @ root)

    def _by_reuse(self) -> Tensor | None:
        """The same step by CG, preconditioned by an earlier Hessian, if that is much cheaper."""
        hessian, point, root = (
            self.objective.hessian(),
            self.objective.point,
            self.shared["inverse_root"],
        )
        cg = Recurrence(
            hessian, self.layout.zeros(), -point.grad / point.grad_norm, lambda r: root @ (r @ root)
        )
        budget, tolerance = self.layout.size // 8, math.sqrt(self.layout.eps)
        for count in range(1, budget + 1):
            cg.advance()
            curvature, residual = torch.cat([cg.curvature, cg.residual.abs().max()[None]]).tolist()
            if residual <= tolerance:
                return cg.x * point.grad_norm
            behind = count >= budget / 4 and residual > 10 * tolerance ** (count / budget)
            if behind or not curvature > 0:
                break
        return None

    def _note_condition(self, hessian: Tensor) -> None:
        if self.options["condition_number"]:
            if self.objective.vectors.movable is not None:
                kept = self.objective.vectors.movable > 0
                hessian = hessian[kept][:, kept]
            sizes = eigh(hessian)[0].abs()
            self.details["condition_number"] = float(
                (sizes.max() / sizes.min()).nan_to_num(math.inf, math.inf)
            )


def _cholesky(hessian: Tensor, eps: float) -> Tensor | None:
    """The factor, unless a pivot is negative or lost in rounding. Units make no difference."""
    factor, failed = torch.linalg.cholesky_ex(hessian)
    least = (factor.diagonal().square() / hessian.diagonal()).min().masked_fill_(failed != 0, 0)
    return factor if least.item() > 10 * len(hessian) * eps else None


def _inverse_root(hessian: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """W such that W W' is the inverse of a definite matrix like H, and if H is convex.

    Negative eigenvalues change sign, which turns the way to a saddle into the way from it. Those
    lost in rounding are raised, so that a flat direction gets a long step but a finite one. So
    are those far below the most negative one, whose long steps would saturate a network's units.
    """
    spectrum = Spectrum.of(hessian, rounding=8 * eps)
    values = spectrum.curvatures
    raised = math.sqrt(eps) * values.abs().max().clamp(min=1)
    sizes = torch.where(spectrum.null, raised, values.abs()).maximum(-values[0] / 10)
    return spectrum.axes.mT * sizes.rsqrt(), ~spectrum.negative[0]


class Newton(SearchOptimizer):
    """Newton's method: solve H d = -g with the exact Hessian, then search along d.

    The Hessian comes from the ordinary closure. Its rows and columns are scaled first, so the units
    of the parameters do not matter. Where it is indefinite or singular, its eigenvalues are
    replaced by their magnitudes, and at a saddle the step follows negative curvature. From 100
    parameters on, the last factorisation preconditions CG on the new Hessian for as long as that
    finds the same step more cheaply.

    Args:
        params: The parameters, or groups of them. A group may set `lr` and `weight_decay`.
        lr: The multiple of d that the line search tries first.
        pseudo_inverse: Take the shortest least-squares solution: no move along flat directions.
        condition_number: Put the Hessian's condition number in `report.details`.
        max_parameters: More parameters than this raise an error, since memory grows with the
            square.
        chunk_size: Rows of the Hessian to compute at once. By default, as many as fit a fixed
            amount of memory.
        recompute: Hold the graph of one `backward` of the closure at a time, for a batch that comes
            in micro-batches. Each Hessian, and each product with it, then costs a call of the
            closure, which `max_eval` does not count. The steps are the same.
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
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = Newton([x], condition_number=True)
        >>> _ = optimizer.step(lambda: (x[0] - 1) ** 2 + 100 * (x[1] - 2) ** 2)
        >>> x.detach().round(decimals=4), optimizer.report.details["condition_number"]
        (tensor([1., 2.]), 100.0)
    """

    _name = "Newton"
    _method = DenseNewton
    _rules: ClassVar[Mapping[str, Rule]] = {
        **SearchOptimizer._rules,
        "pseudo_inverse": FLAG,
        "condition_number": FLAG,
        "max_parameters": COUNT,
        "chunk_size": optional(COUNT),
        "recompute": FLAG,
    }

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        pseudo_inverse: bool = False,
        condition_number: bool = False,
        max_parameters: int = 5000,
        chunk_size: int | None = None,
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

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        DenseNewton.check_size([p for p in self._trainable() if not is_lazy(p)], group)
