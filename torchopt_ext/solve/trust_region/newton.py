"""Steps with the true Hessian, which saddles, large residuals and the last digits call for."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...calculus.spectrum import Spectrum, equilibrate, scaled
from ..batch.loop import Rows, State, iterate, positions
from ..batch.products import combine, length, matmul, outer, times
from .cost import Cost
from .model import LocalModel, NoiseFloor
from .quadratics import inverse_cholesky, rank_cutoff, svd

# Newton's steps aim at the usual size of rounding, which an unlucky gradient exceeds by this much.
SLACK = 4
# A Hessian still describes a point at which no scale differs by more than this fraction.
_SIMILAR = 0.1
# Each step with one Hessian must halve the gradient, so this many cover a float64's digits.
_MOST_STEPS = 53
# Steps that cut the gradient to less than this fraction show that the Hessian is accurate.
_FAST = 0.01


@dataclass
class NewtonModel(Rows):
    """The Hessian of the cost, for the parameters outside the `active` set.

    Attributes:
        factor: As rows, conjugate steps along which the curvature is 1 or -1.
        sensitivity: How strongly each parameter acts, through slope or curvature.
        indefinite: Whether the curvature along the first row is negative.
        definite: Whether the curvature is clearly positive in every direction.
    """

    factor: Tensor
    sensitivity: Tensor
    active: Tensor
    indefinite: Tensor
    definite: Tensor

    @classmethod
    def at(cls, f: Cost, point: LocalModel, careful: bool = True) -> "NewtonModel":
        """By Cholesky's factorization. If `careful`, by eigenvalues wherever that is in doubt."""
        active, rest = point.active_set(f), point.remainder(f)
        rest = rest if rest is None else rest.nan_to_num(0, 0, 0)
        if point.curvature is None:
            return cls._by_eigenvalues(point, active, rest, f.eps)
        hessian, inverse_scale = point.curvature, point.scale.reciprocal().masked_fill_(active, 0)
        if rest is not None:
            hessian = hessian + scaled(rest, inverse_scale * point.unit.sqrt())
        if f.box:
            hessian = hessian * outer(~active) + active.to(hessian).diag_embed()
        factor, definite = inverse_cholesky(hessian)
        # The factor needs a third of its digits to show a minimum, and half to give gradients.
        condition = (hessian.diagonal(0, -2, -1) * factor.square().sum(-2)).amax(-1, keepdim=True)
        definite = definite.unsqueeze(-1) & (condition < f.eps ** (-1 / 2 if careful else -2 / 3))
        factor = factor * inverse_scale.unsqueeze(-2)
        sensitivity = point.scale * hessian.diagonal(0, -2, -1).clamp(min=1).sqrt()
        model = cls(factor, sensitivity, active, torch.zeros_like(definite), definite)
        if careful and len(hard := positions(~definite.squeeze(-1))):
            rest = rest if rest is None else rest[hard]
            model.write(hard, cls._by_eigenvalues(point.select(hard), active[hard], rest, f.eps))
        return model

    @classmethod
    def _by_eigenvalues(
        cls, point: LocalModel, active: Tensor, rest: Tensor | None, eps: float
    ) -> "NewtonModel":
        sensitivity = own = point.scale.masked_fill(active, 0)
        root, root_unit = point.root, point.unit.sqrt()
        if root is None:  # then the whole Hessian is the rest, beside a root of zeros
            assert point.curvature is not None
            rest = scaled(point.curvature, own / root_unit) + (0 if rest is None else rest)
            root = torch.zeros_like(rest)
        if rest is not None:
            rest = rest * outer(~active)
            sensitivity = torch.hypot(own, root_unit * rest.diagonal(0, -2, -1).abs().sqrt())
        scale = sensitivity.where(sensitivity > 0, point.unit)
        if rest is not None:
            rest = scaled(rest, root_unit / scale).nan_to_num()
            balance = equilibrate(rest.abs() + (own / scale).square().diag_embed())
            scale, rest = scale / balance, scaled(rest, balance).nan_to_num()

        # Forming RR' would square the condition number; in R's singular basis it is diagonal.
        n, m = root.shape[1:]
        _, s, right = svd((root * (own / scale).unsqueeze(-1)).mT, full=m < n and rest is not None)
        s, cutoff = (
            torch.nn.functional.pad(s, (0, right.shape[1] - s.shape[1])),
            rank_cutoff(root, eps),
        )
        size = s if rest is None else (s.square() + rest.abs().amax((1, 2)).unsqueeze(-1)).sqrt()
        weight = size.reciprocal().where(size > cutoff * size.amax(-1, keepdim=True), 0)
        basis, hessian = right * weight.unsqueeze(-1), (s * weight).square().diag_embed()
        if rest is not None:
            hessian = hessian + matmul(matmul(basis, rest), basis.mT)
        spectrum = Spectrum.of(hessian, scale=torch.ones_like(s), rounding=cutoff)
        factor = matmul(spectrum.inverse_root(), basis) / scale.unsqueeze(-2)
        factor = factor.masked_fill(active.unsqueeze(-2), 0)
        complete = spectrum.positive.sum(-1, keepdim=True) >= (~active).sum(-1, keepdim=True)
        # Scaled to a unit diagonal, the Hessian must have an inverse with half its digits.
        definite = complete & (length((factor * sensitivity.unsqueeze(-2)).flatten(1)) < eps**-0.25)
        return cls(factor, sensitivity, active, spectrum.negative[:, :1], definite)

    def slopes(self, point: LocalModel) -> Tensor:
        """The gradient along the rows, in the point's unit. Its length is the Newton decrement."""
        return times(self.factor, point.gradient * point.scale)

    def step(self, point: LocalModel) -> Tensor:
        return _newton_step(self.factor, self.slopes(point), point.unit)


def _newton_step(factor: Tensor, slopes: Tensor, unit: Tensor) -> Tensor:
    return combine(slopes, factor).mul_(unit).neg_().nan_to_num_(0, 0, 0)


@dataclass
class _Finish(State):
    """Steps with one Hessian, judged by the gradient, which sees more than values can."""

    writes_in_place = False

    x: Tensor
    nit: Tensor
    unit: Tensor
    factor: Tensor
    slopes: Tensor
    decrement: Tensor
    noise: Tensor
    pending: Tensor

    def running(self) -> Tensor:
        return self.pending.squeeze(-1)

    def newton_step(self) -> Tensor:
        return _newton_step(self.factor, self.slopes, self.unit)

    def go_on(self, f: Cost, where: Tensor, gradient: Tensor) -> None:
        self.pending = where & (self.decrement > self.noise) & (self.nit < f.stopping.max_iter)
        if f.stopping.has_tolerance:
            self.pending &= ~f.satisfied(self.x, gradient * self.unit, self.newton_step())

    def step(self, f: Cost, iteration: int) -> None:
        x = f.project(self.x + self.newton_step())
        gradient = f.gradient(x, self.unit)
        slopes = times(self.factor, gradient)
        decrement = length(slopes)
        contraction = decrement / self.decrement
        taken = contraction < 0.5
        self.x, self.slopes = x.where(taken, self.x), slopes.where(taken, self.slopes)
        f.rest_at(self.x)
        self.decrement, self.nit = decrement, self.nit + taken
        self.go_on(f, taken, gradient)
        if not f.stopping.has_tolerance:  # the last step, which `finish` takes, may be enough
            self.pending &= (contraction > _FAST) | (16 * contraction * decrement > self.noise)


def finish(
    f: Cost, point: LocalModel, nit: Tensor, newton: NewtonModel, noise: NoiseFloor, wanted: Tensor
) -> tuple[LocalModel, Tensor]:
    """Take Newton's steps where `wanted`, until the gradient is rounding or ceases to shrink."""
    slopes = newton.slopes(point)
    state = _Finish(
        point.x, nit, point.unit, newton.factor, slopes, length(slopes), noise.slope, wanted
    )
    state.go_on(f, wanted, point.gradient * point.scale)
    state = iterate(f, state, _MOST_STEPS)[0]
    x, steps = state.x, state.nit
    if not f.stopping.has_tolerance:  # a last, tiny step needs no check, and may still gain a digit
        step = state.newton_step()
        last = wanted & newton.definite & (steps < f.stopping.max_iter)
        last &= (step.abs() <= f.eps ** (1 / 3) * f.sizes(x)).all(-1, keepdim=True)
        x, steps = f.project(x + step * last), steps + last
    moved = (x != point.x).any(-1, keepdim=True)
    if not moved.any():
        return point, nit
    end = point.following(f, f.record(x))
    moved &= end.finite & (point.gain(f, end.fun) >= -noise.gain.clamp(min=f.eps**0.5))
    return end.or_else(moved, point), steps.where(moved, nit)


def has_settled(
    f: Cost, point: LocalModel, centre: LocalModel, newton: NewtonModel, noise: NoiseFloor
) -> Tensor:
    """Whether `point` is the minimum of the Newton model made at `centre`, and that still holds."""
    arrived = length(newton.slopes(point)) * (point.unit / centre.unit) <= SLACK * noise.slope
    if f.stopping.has_tolerance:
        arrived |= point.satisfies(f, newton.step(point))
    similar = (point.scale - centre.scale).abs() <= _SIMILAR * newton.sensitivity
    if f.box:
        similar = (similar | newton.active) & (point.active_set(f) == newton.active)
    return arrived & similar.all(-1, keepdim=True) & ~newton.indefinite
