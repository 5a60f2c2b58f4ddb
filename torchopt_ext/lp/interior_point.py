"""Mehrotra's predictor-corrector method on the homogeneous self-dual model, for a whole batch.

With v = (x, Ax), the limits written as G v >= h, and K = [A, -I], the model asks for

    K v = 0,    G v - h tau = s,    K'y + G'z = c tau,    h'z - c'v = kappa,

with s, z, tau, kappa >= 0. It always has a solution. If tau > 0 there, v / tau is optimal. If
kappa > 0, either h'z > 0 and y proves infeasibility, or c'v < 0 and v is a ray.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..result import Status
from ..solve.batch.loop import State, iterate, positions
from .certify import certify, claims, is_ray
from .normal_equations import ConstraintMatrix, WeightedLeastSquares
from .problem import Answer, LinearProgram, SharedRows
from .simplex.basis import basis_among

MAX_ITER = 100
STEP_FRACTION = 0.995  # of the way to the boundary


@dataclass
class _PrimalDual(SharedRows):
    """An iterate or a step. `s` and `z` run over lower limits, upper ones, then tau or kappa."""

    v: Tensor
    y: Tensor
    s: Tensor
    z: Tensor

    @property
    def tau(self) -> Tensor:
        return self.s[:, -1:]

    @property
    def kappa(self) -> Tensor:
        return self.z[:, -1:]

    def plus(self, length: Tensor | float, step: "_PrimalDual") -> "_PrimalDual":
        return _PrimalDual(
            *(a + length * b for a, b in zip(self.fields(), step.fields(), strict=True))
        )

    def fields(self) -> tuple[Tensor, ...]:
        return self.v, self.y, self.s, self.z


def _dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(1, keepdim=True)


def _largest(v: Tensor) -> Tensor:
    return v.abs().amax(1, keepdim=True)


class _SelfDualModel:
    """The data of the model. Fixed variables follow tau. They and the free ones have no barrier."""

    def __init__(self, problem: LinearProgram) -> None:
        self.problem, self.K = problem, ConstraintMatrix(problem.A)
        self.c = torch.nn.functional.pad(problem.c, (0, problem.m))
        self.fixed = problem.lower == problem.upper
        self.free = problem.lower.isinf() & problem.upper.isinf()
        self.anchor = problem.lower.where(self.fixed, 0)
        h = torch.cat([problem.lower, -problem.upper], 1)
        self.present = h.isfinite() & ~self.fixed.repeat(1, 2)
        self.h = h.where(self.present, 0)
        self.pairs = torch.nn.functional.pad(self.present, (0, 1), value=True)

    def select(self, index: Tensor) -> "_SelfDualModel":
        return _SelfDualModel(self.problem.select(index))

    def defer(self) -> bool:
        return False

    def G(self, v: Tensor) -> Tensor:
        return torch.cat([v, -v], 1) * self.present

    def G_transposed(self, z: Tensor) -> Tensor:
        return torch.sub(*z.chunk(2, 1))

    def mu(self, point: _PrimalDual) -> Tensor:
        return _dot(point.s, point.z) / self.pairs.sum(1, keepdim=True)

    def start(self) -> _PrimalDual:
        """A point with every s z = 1, near the origin however far away the limits are."""
        lower, upper = self.problem.lower, self.problem.upper
        inset = ((upper - lower) / 2).clamp_max(1)
        v = torch.zeros_like(lower).clamp(lower + inset, upper - inset)
        s = torch.nn.functional.pad((self.G(v) - self.h).clamp_min(1), (0, 1), value=1)
        return _PrimalDual(v, torch.zeros_like(self.problem.A[:, :, 0]), s, self.pairs / s)


class _NewtonSystem:
    """The model's equations linearised at a point: one factorisation serves every right side."""

    def __init__(self, model: _SelfDualModel, point: _PrimalDual) -> None:
        self.model, self.point, self.mu = model, point, model.mu(point)
        s, z = point.s[:, :-1], point.z[:, :-1]
        self.primal = -model.K.times(point.v)
        self.limits = (model.h * point.tau + s - model.G(point.v)) * model.present
        dual = model.c * point.tau - model.K.transposed_times(point.y) - model.G_transposed(z)
        self.dual = dual * ~model.fixed
        self.gap = point.kappa - self._surplus(point)

        self.weights = z / s
        curvature = torch.add(*self.weights.chunk(2, 1))
        # A free variable is damped as if it had a barrier some way off, which fades with mu.
        damping = 0.1 * self.mu / (point.tau.square() + point.v.square())
        self.freedom = (1 / damping.where(model.free, curvature)).masked_fill(model.fixed, 0)
        self.equations = WeightedLeastSquares(model.K, self.freedom)
        # The step for a unit of tau is nearly the point over tau. Solving only for the difference
        # keeps the huge weights away from the limits themselves, where they would cancel.
        difference = self._solve(1, -2 * point.s * point.z)
        self.per_tau = _PrimalDual(*(f / point.tau for f in point.plus(1, difference).fields()))

    def _surplus(self, point: _PrimalDual) -> Tensor:
        """The dual objective less the primal one. A fixed variable's z is its reduced cost."""
        model = self.model
        reduced = model.c * point.tau - model.K.transposed_times(point.y)
        return _dot(model.h, point.z[:, :-1]) + _dot(model.anchor, reduced) - _dot(model.c, point.v)

    def _solve(self, share: Tensor | float, change: Tensor) -> _PrimalDual:
        """`step` for a fixed tau, and so without the model's last equation."""
        model = self.model
        centring, kappa = (change * model.pairs / self.point.s).tensor_split([-1], 1)
        pull = model.G_transposed(centring + self.weights * share * self.limits) - share * self.dual
        v, y = self.equations.correct(self.freedom * pull, share * self.primal)
        s = model.G(v) - share * self.limits
        z = centring - self.weights * s
        return _PrimalDual(v, y, torch.nn.functional.pad(s, (0, 1)), torch.cat([z, kappa], 1))

    def step(self, share: Tensor | float, change: Tensor) -> _PrimalDual:
        """The step that removes `share` of each residual and adds `change` to the products s z."""
        step = self._solve(share, change)
        shortfall = share * self.gap - self._surplus(step) + step.kappa
        rate = self._surplus(self.per_tau) - self.per_tau.kappa
        return step.plus(shortfall / rate, self.per_tau)

    def reach(self, step: _PrimalDual) -> Tensor:
        """The length at which `step` meets the boundary."""
        rates = torch.cat([step.s / self.point.s, step.z / self.point.z], 1)
        return 1 / (-rates).nan_to_num(0).amax(1, keepdim=True).clamp_min(0)

    def next_point(self) -> _PrimalDual:
        point, products = self.point, self.point.s * self.point.z
        predictor = self.step(1, -products)
        predicted = point.plus(self.reach(predictor).clamp_max(1), predictor)
        sigma = (self.model.mu(predicted) / self.mu).pow(3).clamp(0, 1)
        corrector = self.step(1 - sigma, sigma * self.mu - products - predictor.s * predictor.z)
        return point.plus((STEP_FRACTION * self.reach(corrector)).clamp_max(1), corrector)

    def is_progress(self, new: _PrimalDual) -> Tensor:
        """In exact arithmetic mu and the residuals only fall. When they stop, rounding has won."""
        mu, eps = self.model.mu(new), torch.finfo(new.v.dtype).eps
        allowed = 2 * _largest(self.primal) + eps**0.75 * _largest(new.v)
        falls = (mu < self.mu) & (_largest(self.model.K.times(new.v)) <= allowed)
        return (falls & (mu > eps**1.3 * (new.tau + new.kappa).square()))[:, 0]

    def claim(self) -> tuple[Answer, list[Status]]:
        """The status that the point is close to, if any, projected onto the face it is nearing.

        An interior point touches no limit. Where z > s the variable is put on its limit, and
        elsewhere its multiplier is made 0; a least-squares correction restores the equations.
        The statuses that occur in the batch are returned too.
        """
        model, point, problem = self.model, self.point, self.model.problem
        n, tau = problem.n, point.tau
        near = torch.finfo(tau.dtype).eps ** 0.4
        optimal = self.mu < near * tau.square()
        diverged = ~optimal & (tau < near**0.5 * point.kappa)
        infeasible = diverged & (_dot(model.c, point.v) > -point.kappa / 2)
        answer = Answer.start(problem)
        at_lower, at_upper = (point.z > point.s)[:, :-1].chunk(2, 1)
        held = at_lower | at_upper | model.fixed
        limit = problem.upper.where(at_upper, problem.lower)
        answer.values = limit.where(held, point.v / tau).where(~diverged, 0).nan_to_num(0, 0, 0)
        answer.status.masked_fill_(optimal[:, 0], Status.CONVERGED)
        answer.status.masked_fill_(diverged[:, 0], Status.UNBOUNDED)
        answer.status.masked_fill_(infeasible[:, 0], Status.INFEASIBLE)
        if not (claimed := claims(answer.status)):
            return answer, claimed

        v = answer.values.where(optimal, ~held * point.v / _largest(point.v))
        y = point.y / tau.where(optimal, _largest(point.y))
        face = WeightedLeastSquares(model.K, (~held).to(v.dtype))
        v, _ = face.correct(v, 0)
        y = face.fit(model.c * optimal, y * held[:, n:]) * held[:, n:]

        # A certificate is judged at x, so that x must be of a usual size, and not 0.
        answer.x = problem.clamp(v[:, :n].where(optimal, infeasible.to(v.dtype)))
        answer.values = v.where(optimal & v.isfinite(), answer.values)
        return replace(answer, y=y, ray=problem.recession_cone().clamp(v[:, :n])), claimed


def interior_point(problem: LinearProgram, rtol: float, max_iter: int) -> Answer:
    """Iterate until a status passes its check.

    Where none does, the status is `MAX_ITER`, with a basis near the last point for crossover.
    """
    answer = _follow_path(problem, rtol, max_iter)
    # A ray proves nothing unless there is a feasible point for it to start from.
    if len(rays := positions(answer.status == Status.UNBOUNDED)):
        left = max_iter - int(answer.nit[rays].max())
        start = _follow_path(problem[rays].without_costs(), rtol, left)
        status = start.status.masked_fill(start.status == Status.CONVERGED, Status.UNBOUNDED)
        nit = answer.nit[rays] + start.nit
        answer[rays] = replace(start, status=status, ray=answer.ray[rays], nit=nit)
    if len(unproved := positions(answer.status == Status.MAX_ITER)):
        part, values = problem[unproved], answer.values[unproved]
        inside = (part.lower < values) & (values < part.upper)
        answer.basic[unproved] = basis_among(part, inside, rtol)
    return answer


@dataclass
class _Path(State):
    """The central path, followed until a claim is proved or rounding stops the progress.

    An iteration takes three host syncs, and two more when it has a status to check.
    """

    writes_in_place = False

    point: _PrimalDual
    answer: Answer
    going: Tensor
    rtol: float

    def running(self) -> Tensor:
        return self.going

    def step(self, f: _SelfDualModel, iteration: int) -> None:
        newton, rtol = _NewtonSystem(f, self.point), self.rtol
        claim, claimed = newton.claim()
        proved = torch.zeros_like(self.going)
        if claimed:
            claim, proved = certify(f.problem, claim, rtol, claimed=claimed)
        if Status.UNBOUNDED in claimed:
            proved |= (claim.status == Status.UNBOUNDED) & is_ray(f.problem, claim.ray, rtol)
        # Rounded data can have an optimum so far out that only the rounding put it there.
        # Nor should crossover start from out there.
        far = 0.1 / rtol
        proved &= ~(_largest(torch.cat([claim.x, claim.y], 1))[:, 0] > far)
        claim.values = claim.values.masked_fill(claim.values.abs() > far, 0)
        claim.status.masked_fill_(~proved, Status.MAX_ITER)
        self.answer, self.point = replace(claim, nit=claim.nit + iteration), newton.next_point()
        self.going = newton.is_progress(self.point) & ~proved


def _follow_path(problem: LinearProgram, rtol: float, max_iter: int) -> Answer:
    model, going = _SelfDualModel(problem), torch.ones_like(problem.c[:, 0], dtype=torch.bool)
    path = _Path(model.start(), Answer.start(problem), going, rtol)
    return iterate(model, path, min(max_iter, MAX_ITER) + 1)[0].answer  # the last step only claims
