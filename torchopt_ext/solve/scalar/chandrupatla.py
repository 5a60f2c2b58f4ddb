"""Shrinking an interval over which f changes sign, and telling a root from a pole or a jump."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ...result import Status
from ..batch.arguments import Tolerance
from ..batch.loop import State, iterate, on_rows, positions, settle, statuses
from ..batch.problem import Elements, Found
from ..batch.root_criteria import is_noise
from .bracket import RootWidening
from .intervals import HALVINGS, as_mask, between, choose, signs_differ, split, swap_

# Bisection needs under 100 steps in float64, and from `PATIENCE` on it gets every second one.
MAX_ITER = 400
PATIENCE = 32
# Bisections in search of the place where f underflows.
_TAIL_HALVINGS = 20


@dataclass
class Bisection(State):
    """A sign change between a, the newest point, and b. c is the point that a replaced."""

    a: Tensor
    fa: Tensor
    b: Tensor
    fb: Tensor
    c: Tensor
    fc: Tensor
    tolerance: Tolerance
    moving: Tensor | None = field(default=None, kw_only=True)  # a mask, if the rest are held

    def points(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("a", "fa", "b", "fb", "c", "fc")}

    def running(self) -> Tensor:
        size = self.a.abs()
        wide = (self.b - self.a).abs_().sub_(size, alpha=self.tolerance.rtol)
        # The sign of NaN is zero. On a CPU, comparisons are fastest if they give floats.
        return wide.gt_(self.tolerance.atol).mul_(torch.sign(self.fa, out=size)).bool()

    def hold(self, running: Tensor) -> bool:
        if not self.fa.sum().isnan():  # a NaN would be sidestepped at every step
            self.moving = as_mask(running, self.a)
        return self.moving is not None

    def propose(self, middle: Tensor, iteration: int) -> Tensor:
        """The next point: `middle`, unless the method knows a better one."""
        return middle

    def evaluate(self, f: Elements, x: Tensor) -> Tensor:
        return f(x)

    def step(self, f: Elements, iteration: int) -> None:
        x = middle = split(self.a, self.b, iteration, self.tolerance.atol)
        if iteration < PATIENCE or iteration % 2:
            x = self.propose(middle, iteration)
        if x is not middle:
            # Keeping clear of the ends steps over a root that is approached from one side.
            margin = self.tolerance.at(x)
            x.clamp_(min=self.a.minimum(self.b).add_(margin, alpha=0.5))
            x.clamp_(max=self.a.maximum(self.b).sub_(margin, alpha=0.5))
        moving, self.moving = self.moving, None
        if moving is not None:
            x = choose(moving, x, self.a)
        value = self.evaluate(f, x)
        if value.sum().isnan():
            x, value = self._sidestep(f, x, value)
        if moving is not None:
            value = choose(moving, value, self.fa)
        crossed = signs_differ(value, self.fa)
        c, fc = swap_(crossed, self.a, self.b)[0], swap_(crossed, self.fa, self.fb)[0]
        if moving is not None:
            c, fc = choose(moving, c, self.c), choose(moving, fc, self.fc)
        self.a, self.fa, self.c, self.fc = x, value, c, fc

    def _sidestep(self, f: Elements, x: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        """Look for a value near a NaN, which may be a mere 0/0 or a gap away from the root."""
        further = self.a.where((self.a - x).abs() > (self.b - x).abs(), self.b)
        for other in (
            between(x, further, 2**-10).nextafter(further),
            between(self.a, x, 1 / 4).nextafter(x),
            between(self.b, x, 1 / 4).nextafter(x),
        ):
            lost = value.isnan()
            if not lost.any():
                break
            retry = self.evaluate(f, other.where(lost, x))
            found = lost & ~retry.isnan() & (other != self.a) & (other != self.b)
            x, value = other.where(found, x), retry.where(found, value)
        return x, value

    def is_smooth(self) -> Tensor:
        """Whether |f| fell towards the sign change, which is not much steeper than that fall."""
        # fa and fc have the same sign and fb the other, so this is positive if |f| fell.
        steepness = (self.fa - self.fb).div_(self.fc - self.fa)
        steepness.div_((self.a - self.b).div_(self.c - self.a))
        return (steepness > 0) & (steepness <= 8)


class Chandrupatla(Bisection):
    """Inverse quadratic interpolation, wherever the parabola through a, b and c is monotone.

    Scale x and f so that b is (0, 0) and c is (1, 1), and let a be (xi, phi). The parabola is then
    x = f - bend * f * (1 - f), and Chandrupatla's test is |bend| < 1.
    """

    def propose(self, middle: Tensor, iteration: int) -> Tensor:
        if iteration == 0:
            return middle
        a, fa, b, fb, c, fc = self.a, self.fa, self.b, self.fb, self.c, self.fc
        run, rise = c - b, fc - fb
        phi = (fa - fb).div_(rise)
        bend = torch.addcmul(phi, phi, phi, value=-1)
        torch.div(torch.addcdiv(phi, b - a, run), bend, out=bend)
        # From a, the step is -run * height * (1 - bend * (1 - 2 phi + height)), formed in place.
        height = fa / rise
        height.addcmul_(
            torch.sub(height, phi, alpha=2, out=phi).add_(1).mul_(bend), height, value=-1
        )
        x = torch.addcmul(a, run, height, value=-1, out=height)
        if iteration >= HALVINGS:
            # A root far smaller than a is lost in the rounding of a, so measure it from b.
            depth = fb / rise
            x = x.where(fa.abs() < fb.abs(), b - run * depth * (1 - bend * (1 + depth)))
            # Where rounding has levelled f just short of the root, stride on rather than go back.
            stride, width = a - c, (a - b).abs_()
            level = (stride.abs() < width / 64) & ((fa / fb).abs_() * width < 64 * stride.abs())
            middle = a.add(stride, alpha=4).where(level, middle)
        return torch.where(bend.abs_().lt_(1).bool(), x, middle, out=x)


BracketingMethod = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tolerance], Bisection]


def finite_end(lower: Tensor, upper: Tensor) -> Tensor:
    """Where to evaluate an interval first: at `lower` if it can be."""
    return lower.where(~lower.isinf(), upper.where(~upper.isinf(), 0))


def solve_interval(
    f: Elements,
    a: Tensor,
    fa: Tensor,
    lower: Tensor,
    upper: Tensor,
    method: BracketingMethod,
    tolerance: Tolerance,
    max_iter: int,
) -> Found:
    """Find a root between `lower` and `upper`, given f at their `finite_end`, a."""
    index = positions(lower.isinf() | upper.isinf())
    if len(index):
        wide = RootWidening.search(
            f.select(index), a[index], fa[index], lower[index], upper[index]
        )[0]
        ends = wide.ends.where((lower != upper)[index, None], torch.nan)  # (inf, inf) is empty
        a, upper = a.index_copy(0, index, ends[:, 0]), upper.index_copy(0, index, ends[:, 1])
        fa = fa.index_copy(0, index, wide.values[:, 0])
    b, fb = upper, f(upper)
    if len(index := positions((fa == 0) | (fb == 0))):
        part, right = f.select(index), (b[index], fb[index])
        left = _off_a_tail(part, a[index], fa[index], *right)
        right = _off_a_tail(part, *right, *left)
        a, fa = a.index_copy(0, index, left[0]), fa.index_copy(0, index, left[1])
        b, fb = b.index_copy(0, index, right[0]), fb.index_copy(0, index, right[1])
    return narrow(f, a, fa, b, fb, method, tolerance, max_iter)


def _off_a_tail(
    f: Elements, end: Tensor, f_end: Tensor, other: Tensor, f_other: Tensor
) -> tuple[Tensor, Tensor]:
    """Move an end at which f has merely underflowed to zero inwards, to where f has a sign.

    At a root f is not zero just inside, and beside the floor of a hinge it is not minute.
    """
    flat = f_end == 0
    if not (flat.any() and (flat := flat & (f(between(end, other, 1 / 128)) == 0)).any()):
        return end, f_end
    inner, f_inner, outer = other, f_other, end
    crossed = torch.zeros_like(flat)
    for _ in range(_TAIL_HALVINGS):
        middle = between(inner, outer, 1 / 2)
        value = f(middle)
        signed = (value.abs() > 0) & ~crossed
        crossed |= value.sign() * f_inner.sign() < 0
        inner, f_inner = middle.where(signed, inner), value.where(signed, f_inner)
        outer = outer.where(signed, middle)
    info = torch.finfo(end.dtype)
    is_tail = flat & (crossed | (f_inner.abs() < info.tiny / info.eps)) & (f_inner != 0)
    return inner.where(is_tail, end), f_inner.where(is_tail, f_end)


def narrow(
    f: Elements,
    lower: Tensor,
    f_lower: Tensor,
    upper: Tensor,
    f_upper: Tensor,
    method: BracketingMethod,
    tolerance: Tolerance,
    max_iter: int = MAX_ITER,
) -> Found:
    """Find a root in a finite interval."""
    a, fa, b, fb = lower, f_lower, upper, f_upper
    if not (fa.sign().mul_(fb.sign()) < 0).all() or a.sum().isnan():
        # An end that is a root goes first, where it stops the iteration. So does a NaN.
        turn = (fb == 0) & (fa != 0)
        a, fa, b, fb = b.where(turn, a), fb.where(turn, fa), a.where(turn, b), fa.where(turn, fb)
        b = a.where(fa == 0, b)
        fa = fa.where(((fa == 0) | (fa.sign() * fb.sign() < 0)) & ~a.isnan(), torch.nan)
    state, nit = iterate(f, method(a, fa, b, fb, a, fa, tolerance), max_iter)

    status = statuses(a, Status.CONVERGED)
    # Three points can look smooth by chance, so that suffices only if f is small as well.
    small = (f_upper - f_lower).abs_().clamp_(max=1).mul_(torch.finfo(a.dtype).eps ** 0.5)
    plain = (state.is_smooth() & (state.fa.abs() <= small)) | (state.fa == 0)
    doubtful = positions(state.running() | ~plain)
    if len(doubtful):
        part, spare = state.select(doubtful), max_iter - nit[doubtful]
        ends = lower[doubtful], upper[doubtful]
        part, status[doubtful], more = _inspect(f.select(doubtful), part, spare, *ends)
        state.write(doubtful, part)
        nit.index_add_(0, doubtful, more)

    excess = state.fb.abs().sub_(state.fa.abs()).nan_to_num_(1.0)
    b_is_better = signs_differ(excess, excess.new_ones(()))
    x, fun = choose(b_is_better, state.b, state.a), choose(b_is_better, state.fb, state.fa)
    x.index_fill_(0, doubtful[status[doubtful] == Status.BAD_BRACKET], torch.nan)
    return Found(x, fun, status, nit, state.a.minimum(state.b), state.a.maximum(state.b))


@dataclass
class _Rationed(Chandrupatla):
    """A search in which each problem has its own number of iterations to `spare`."""

    spare: Tensor

    def running(self) -> Tensor:
        return super().running() & (self.spare > 0)

    def step(self, f: Elements, iteration: int) -> None:
        super().step(f, iteration)
        self.spare -= 1


def _inspect(
    f: Elements, state: Bisection, spare: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Bisection, Tensor, Tensor]:
    """Give a status to searches that did not plainly end at a root. It may take more iterations."""
    status = settle(statuses(lower), state.fa.isnan() & state.fc.isnan(), Status.BAD_BRACKET)
    status = settle(status, state.running(), Status.MAX_ITER)
    smooth = (status == Status.RUNNING) & state.is_smooth()
    status = settle(status, on_rows(smooth, _rises, f, state, lower, upper), Status.CONVERGED)

    # Only between adjacent floats does a steep root look different from a jump.
    finest, spare = Tolerance.of(lower.dtype, rtol=0), spare * (status == Status.RUNNING)
    close, nit = iterate(f, _Rationed(**state.points(), tolerance=finest, spare=spare), MAX_ITER)
    status = settle(status, close.fa.isnan(), Status.NOT_FINITE)
    status = settle(status, close.fa == 0, Status.CONVERGED)
    status = settle(status, Bisection.running(close), Status.MAX_ITER)
    rises = on_rows(status == Status.RUNNING, _rises, f, close, lower, upper)
    status = settle(settle(status, rises, Status.CONVERGED), ~rises, Status.NOT_A_ROOT)
    return replace(state, **close.points()), status, nit


def _rises(f: Elements, state: Bisection, lower: Tensor, upper: Tensor) -> Tensor:
    """Whether |f| doubles a short way out from the sign change, as it does from a root.

    It stays level beside a jump and falls beside a pole. Where f is rounding noise it is erratic,
    so several distances are tried, and a second sign change of like size counts as well.
    """

    def inside(x: Tensor) -> Tensor:
        return f(x.clamp(lower, upper))

    # The reach spans the stairs that rounding cuts into f, even if f computes in float32 inside.
    fraction = max(f.eps**0.5, 4 * torch.finfo(torch.float32).eps)
    reach = (fraction * state.a.abs()).maximum((upper / 64 - lower / 64).clamp(max=fraction))
    no_room = upper - lower <= 4 * Tolerance.of(lower.dtype).at(lower)  # nothing could be seen
    rises = no_room & (state.fa - state.fb).isfinite()
    for end, other in ((state.a, state.b), (state.b, state.a)):
        outward = 2 * (end - other)
        # Not the end itself: on a jump f may have a value between its two sides, as sign(0) does.
        near = inside(end + outward)
        far = reach.maximum(4 * outward.abs()).copysign(outward)
        for share in (1, 1 / 3, 1 / 11, 1 / 47, 1 / 199):
            ratio = inside(end + outward + share * far) / near
            rises |= (ratio >= 2) | (ratio <= -0.5)
            if rises.all():
                return rises
    return rises | is_noise(inside, state.a, state.fa, state.fb)
