"""Dense BFGS, and the self-scaled updates of the Broyden family."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, get_args

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from ..memory_guard import require_room
from . import distributed
from .base import COUNT, Rule, one_of
from .curvature.dense_factor import DenseFactor
from .objective import Layout, Objective, flat_size
from .search.line import Line, Trial
from .search.line_search import secant_minimum
from .search.memory import Memory
from .search.method import Method
from .search_optimizer import LineSearch, SearchOptimizer

Update = Literal["ssbroyden", "ssbfgs", "bfgs"]

RECENT_LINES = 4  # about how many line searches the first trial is averaged over


def theta_and_tau(update: Update, a: Tensor, h: Tensor, n: Tensor) -> tuple[Tensor, Tensor]:
    """Which member of the Broyden family to take, and what to divide H by. See `BFGS`."""
    inverse_b = h / (1 + a)
    k = inverse_b.clamp(max=1)
    if update != "ssbroyden":
        return torch.zeros_like(k), k if update == "ssbfgs" else torch.ones_like(k)
    # This is h (1 - sqrt(a / (1 + a))), without the cancellation at a large a.
    rho = (inverse_b / (1 + (a / (1 + a)).sqrt())).clamp(max=1)
    theta = torch.maximum((rho - 1) / a, torch.minimum(1 / rho, inverse_b - 1))
    sigma = 1 + a * theta
    q = (sigma.log() / (1 - n).clamp(max=-1)).exp()
    return theta, torch.where(theta > 0, k * q.minimum(1 / theta), sigma.minimum(k * q))


class DenseQuasiNewton(Method):
    """Goes along -Hg, with H kept as J J' so that rounding cannot make it indefinite.

    In the coordinates of J's columns H is the identity, and a gradient g becomes z = J'g. A vector
    there is carried with its image under J, as the two rows of one tensor. Then the update and the
    next direction both follow from z and Jz at the new point: two passes over J an iteration.
    """

    learns_gradients = True

    def __init__(self, objective: Objective, memory: Memory, options: dict[str, Any]) -> None:
        super().__init__(objective, memory, options)
        self.factor = DenseFactor(self.shared)
        rates = objective.vectors.rates
        self.units = None if rates is None else rates.sqrt()  # a group's lr rescales its variables
        self.grad: Tensor | None = None  # the gradient from which `self.z` was made

    @staticmethod
    def check_size(params: Sequence[Tensor], options: dict[str, Any]) -> None:
        n, width = flat_size(params)
        if n > (limit := options["max_parameters"]):
            gigabytes = n * n * width / 1e9
            raise ValueError(
                f"BFGS's matrix for {n:,} parameters takes {gigabytes:,.1f} GB of memory. Use "
                f"LBFGS, which never forms it, or raise max_parameters from {limit:,}."
            )
        require_room(
            n * n * width,
            params[0].device if params else torch.device("cpu"),
            what=f"BFGS's matrix for {n:,} parameters",
            remedy="Use LBFGS, which never forms it.",
        )

    @staticmethod
    def blank(layout: Layout, options: dict[str, Any]) -> dict[str, Any]:
        return DenseFactor.blank(layout) | {"typical_step": 1.0}

    def direction(self) -> Tensor:
        grad = self.objective.point.grad
        if not self.factor.updates:
            return self.objective.by_rate(-grad)
        if grad is not self.grad:
            self.grad, self.z = grad, self._transformed(grad)
        return self._in_units(-self.z[1])

    def first_trial(self, line: Line, lr: float) -> float:
        return lr * (self.shared["typical_step"] if self.factor.updates else self.unit_step(line))

    def learn(self, line: Line, trial: Trial) -> None:
        step = trial.step
        if not self.factor.updates:
            # H starts as the multiple of I that would have made the first step a full one.
            step = self.options["lr"]
            self.factor.start(math.sqrt(trial.step / step))
            self.z = self._transformed(line.start.grad)
            self.shared["typical_step"] = 1.0
        elif self.options["update"] != "bfgs":
            self._note_best_step(line, trial)
        z = self._transformed(trial.point.grad)
        basis, images, core, growth = self._correction(-step * self.z, z - self.z)
        left = core.mT @ images
        self.factor.update(left, basis, growth)

        weights = (basis @ z[0]) @ core
        rotated, image = z[0].addmv(basis.mT, weights), z[1].addmv(images.mT, weights)
        image.addmv_(left.mT, basis @ rotated)
        self.grad, self.z = trial.point.grad, torch.stack([rotated, growth * image]) * growth
        self.details["updates"] = self.factor.updates

    def restart(self) -> bool:
        remembered = self.factor.updates > 0
        self.factor.clear()
        return remembered

    def _note_best_step(self, line: Line, trial: Trial) -> None:
        """Keep a geometric mean of where the recent lines had their minima.

        Self-scaling enlarges H readily, so that far from a minimum a full step mostly overshoots.
        To try it first every time would nearly double the calls of the closure.
        """
        typical = self.shared["typical_step"]
        best = min(max(secant_minimum(line.origin(), trial), typical / 10), 1.0)
        self.shared["typical_step"] = typical * (best / typical) ** (1 / RECENT_LINES)

    def _correction(self, s: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """B, BJ', C and g such that the new J is g J (I + B'CB); or J, if s'y is not positive.

        The rows of B are e = y / |y| and v = |y| s / s'y - e, which is orthogonal to it and has
        |v|^2 = a. The update turns e into s / sqrt(s'y), stretches v by sqrt((1 + a) / sigma), and
        divides all but the first of these by sqrt(tau).
        """
        unit = self.layout.max_norm(y[0])  # any multiple of the pair will do; this keeps y'y finite
        length = unit * torch.linalg.vector_norm(y[0] / unit)
        s, e = s / length, y / length
        h = 1 / torch.dot(s[0], e[0])
        v = h * s - e
        a = torch.dot(v[0], v[0]).clamp(min=self.layout.eps**2)
        n = e[0].count_nonzero()  # so that parameters which the loss ignores change nothing
        theta, tau = theta_and_tau(self.options["update"], a, h, n)
        sigma = 1 + a * theta
        along_v = (1 - theta) / (sigma + (sigma * (1 + a)).sqrt())
        along_s = (tau / h).sqrt()
        core = torch.stack([along_s - 1, torch.zeros_like(h), along_s, along_v]).view(2, 2)
        usable = (along_s > 0) & (h > 0) & core.isfinite().all()
        basis, images = torch.stack([e, v], dim=1).where(usable, 0)
        return basis, images, core.where(usable, 0), tau.rsqrt().where(usable, 1)

    def _transformed(self, grad: Tensor) -> Tensor:
        z = self.factor.transposed_times(self._in_units(grad))
        return torch.stack([z, self.factor.times(z)])

    def _in_units(self, vector: Tensor) -> Tensor:
        return vector if self.units is None else self.units * vector


class BFGS(SearchOptimizer):
    """Dense BFGS with self-scaling, for up to some thousands of parameters and many digits.

    It goes along -Hg, where H estimates the inverse Hessian from every step so far. On a small
    network with a smooth loss, such as a physics-informed one, it reaches a far lower loss than
    `LBFGS` in the same time. Use float64 for that. Multiplying the loss by a constant does not
    change the steps. Each update comes from one closure, so H is kept when the batch or the
    collocation points change between steps.

    With s = alpha p the step, g the old gradient, y its change and n the number of parameters that
    the loss depends on:

        v = s / s'y - Hy / y'Hy
        H <- (H - Hy y'H / y'Hy + phi (y'Hy) v v') / tau + s s' / s'y

        b = -alpha s'g / s'y      h = y'Hy / s'y      a = b h - 1      k = min(1, 1 / b)
        rho = min(1, h (1 - sqrt(a / (1 + a))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        sigma = 1 + a theta      phi = (1 - theta) / sigma      q = sigma^(1 / (1 - n))
        tau = min(k q, sigma) if theta <= 0, else k min(q, 1 / theta)

    A step with s'y <= 0 leaves H as it is. H is stored as a product J J', which rounding cannot
    make indefinite, and starts afresh if a line search fails. J is n^2 numbers, in the parameters'
    dtype and at least float32, and is part of `state_dict`. DDP works; FSDP2 and other DTensor
    parameters raise an error. `report.details["updates"]` counts the steps that H has seen.

    The updates are those of Urban, Stefanou and Pons, "Unveiling the optimization process of
    physics informed neural networks", and Kiyani et al., arXiv 2501.16371.

    Args:
        params: The parameters, or groups of them. A group may set `lr` and `weight_decay`.
        lr: Scales the step that the line search tries first. That step is -Hg, which the
            self-scaled updates shorten to where the recent lines had their minima.
        update: `"ssbroyden"` is the self-scaled Broyden update above. `"ssbfgs"`, self-scaled
            BFGS, has theta = 0 and tau = k. `"bfgs"`, the textbook's, has theta = 0 and tau = 1.
        max_iter: The most iterations in one `step`.
        max_parameters: More parameters than this raise an error, since memory and time grow with
            the square. At the default, J takes 0.8 GB in float64.
        line_search: `"wolfe"` (the strong Wolfe conditions, which ensure s'y > 0), `"armijo"`,
            `"exact"`, `"halving"` or `"none"`.
        c1: The share of the decrease promised by the slope that a step must achieve.
        c2: The Wolfe search ends when the slope is at most this share of the slope at the start.
        max_eval: The most calls of the closure in one `step`. None sets no limit.
        tolerance_grad: Stop when the gradient's max-norm is at most this. None goes as far as the
            dtype allows.
        tolerance_change: Stop when an iteration changes the loss, or every parameter, by less.
        weight_decay: Adds `weight_decay / 2` times the parameters' squared norm to the loss.
        maximize: Maximize the closure's value instead.

    Example:
        >>> import torch
        >>> x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
        >>> optimizer = BFGS([x], max_iter=100)
        >>> _ = optimizer.step(lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
        >>> x.detach().round(decimals=10).tolist(), optimizer.report.status.name
        ([1.0, 1.0], 'CONVERGED')
    """

    _name = "BFGS"
    _method = DenseQuasiNewton
    _rules: ClassVar[Mapping[str, Rule]] = {
        **SearchOptimizer._rules,
        "update": one_of(*get_args(Update)),
        "max_parameters": COUNT,
    }

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        update: Update = "ssbroyden",
        max_iter: int = 20,
        max_parameters: int = 10_000,
        line_search: LineSearch = "wolfe",
        c1: float = 1e-4,
        c2: float = 0.9,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        weight_decay: float = 0.0,
        maximize: bool = False,
    ) -> None:
        super().__init__(params, self._keywords(locals()))

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        params = [p for p in self._trainable() if not is_lazy(p)]
        self._method.check_size(params, self.param_groups[0])

    def _check_parameters(self, params: Sequence[Tensor]) -> None:
        super()._check_parameters(params)
        if any(map(distributed.is_sharded, params)):
            raise RuntimeError(
                "BFGS keeps one dense matrix for all parameters, so it cannot take FSDP2's sharded "
                "parameters or other DTensors. Use DDP, or LBFGS."
            )
