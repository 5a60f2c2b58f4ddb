"""The stages of a search for a minimum: values first, then slopes, then a check for poles."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...result import Status
from ..batch.arguments import Tolerance
from ..batch.loop import iterate, on_rows, positions, settle, statuses
from ..batch.problem import Elements, Found
from .bracket import MinimumWidening, RootWidening
from .brent import GOLDEN, GoldenSection, height
from .chandrupatla import Chandrupatla, narrow
from .intervals import between

# Golden section crosses the range of float64 in about 1500 steps.
MAX_ITER = 2000


def first_point(lower: Tensor, upper: Tensor) -> Tensor:
    """The golden section of an interval, or a little way in from its one finite end, or zero."""
    from_lower = lower + lower.abs().clamp(min=1) / 8
    from_upper = (upper - upper.abs().clamp(min=1) / 8).where(~upper.isinf(), 0)
    unlimited = from_upper.where(lower.isinf(), from_lower)
    return unlimited.where(lower.isinf() | upper.isinf(), between(lower, upper, GOLDEN))


@dataclass(frozen=True)
class MinimumSearch:
    """Finds a minimum in each interval of a batch. The tolerances are as the user gave them."""

    method: type[GoldenSection]
    rtol: float | None
    atol: float | None
    max_iter: int

    def __call__(self, f: Elements, x: Tensor, fun: Tensor, lower: Tensor, upper: Tensor) -> Found:
        start, status = self.enclose(f, x, fun, lower, upper)
        state, nit = self.search(f, start)
        status = settle(status, state.running(), Status.MAX_ITER)
        status = settle(status, state.fun.isneginf(), Status.UNBOUNDED)
        status = settle(status, ~state.fun.isfinite(), Status.NOT_FINITE)
        # A rise that is this small beside f and the depth of its valley may be rounding.
        noise = f.eps**0.5 * (state.fun.abs() + start.rise_above(state.fun))

        smooth = torch.zeros_like(x, dtype=torch.bool)
        index = positions(status == Status.RUNNING)
        if len(index) and f.function.in_torch:
            part, rows = state.select(index), (lower[index], upper[index], noise[index])
            smooth[index], more = self.polish(f.select(index), part, *rows)
            state.write(index, part)
            nit.index_add_(0, index, more)
        status = settle(status, smooth, Status.CONVERGED)

        pole = on_rows(status == Status.RUNNING, _is_pole, f, state, lower, upper, noise)
        status = settle(status, pole, Status.UNBOUNDED)
        # NaN beside the lowest point, short of a bound, is a domain that ends while f still falls.
        status = settle(status, state.f_lower.isnan() & (state.lower > lower), Status.NOT_FINITE)
        status = settle(status, state.f_upper.isnan() & (state.upper < upper), Status.NOT_FINITE)
        status = settle(status, ~pole, Status.CONVERGED)
        return Found(state.x, state.fun, status, nit, state.lower, state.upper)

    def enclose(
        self, f: Elements, x: Tensor, fun: Tensor, a: Tensor, b: Tensor
    ) -> tuple[GoldenSection, Tensor]:
        """A search ready to start on a finite interval, and a status where there is none."""
        status = settle(statuses(x), ~(a <= b), Status.BAD_BRACKET)
        index = positions(a.isinf() | b.isinf())
        if len(index):
            wide, found = MinimumWidening.search(
                f.select(index), x[index], fun[index], a[index], b[index]
            )
            status[index] = found.status.where(found.status != Status.CONVERGED, Status.RUNNING)
            x, fun = x.index_copy(0, index, wide.x), fun.index_copy(0, index, wide.fun)
            a, b = a.index_copy(0, index, wide.ends[:, 0]), b.index_copy(0, index, wide.ends[:, 1])

        eps, width = torch.finfo(x.dtype).eps, b - a
        floor, ceiling, rtol = eps**0.75 * width.clamp(max=1), eps**0.5 * width, eps**0.5
        if self.atol is not None or self.rtol is not None:
            ceiling, rtol = width, float(self.rtol or 0)
        if self.atol is not None:
            floor = torch.full_like(x, float(self.atol))
        floor = floor.where(status == Status.RUNNING, torch.inf)
        return GoldenSection(x, fun, a, f(a), b, f(b), floor, ceiling, rtol), status

    def search(self, f: Elements, start: GoldenSection) -> tuple[GoldenSection, Tensor]:
        """Locate the minimum as well as values can."""
        state, nit = iterate(f, self.method.begin(start), self.max_iter)
        # If an end is lower than what was found, there is a better minimum on it or towards it.
        left = height(start.f_lower) <= height(start.f_upper)
        end, f_end = start.lower.where(left, start.upper), start.f_lower.where(left, start.f_upper)
        index = positions(~state.running() & (height(f_end) < height(state.fun)))
        if len(index):
            again = replace(start, x=end, fun=f_end)
            again.take(state.x, state.fun)
            again = self.method.begin(again.select(index))
            again, more = iterate(f.select(index), again, self.max_iter)
            state.write(index, again)
            nit.index_add_(0, index, more)
        return state, nit

    def polish(
        self, f: Elements, state: GoldenSection, lower: Tensor, upper: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Move `state` downhill to where the slope changes sign, or to a bound.

        Returns which minima that shows to be smooth, and the iterations.
        """
        slope_of = replace(f, derivative=True)
        try:
            slope = slope_of(state.x)
        except (TypeError, RuntimeError):  # f is beyond autograd, so its values must do
            none = torch.zeros_like(state.x, dtype=torch.bool)
            return none, none.long()
        tolerance = Tolerance.of(slope.dtype)  # a few steps more, and poles cannot hide
        width = (state.upper - state.lower).maximum(tolerance.at(state.x))
        downhill = lower.where(slope > 0, state.x), state.x.where(slope > 0, upper)
        wide, walk = RootWidening.search(slope_of, state.x, slope, *downhill, width)
        (a, b), (fa, fb) = wide.ends.unbind(1), wide.values.unbind(1)
        root = narrow(slope_of, a, fa, b, fb, Chandrupatla, tolerance)

        turned, smooth = walk.status == Status.CONVERGED, root.status == Status.CONVERGED
        bound = lower.where(slope > 0, upper)
        on_bound = ~turned & slope.isfinite() & (wide.frontier == bound[:, None]).any(1)
        x = root.x.where(turned, bound.where(on_bound, state.x))
        at_zero = (root.bracket[0] <= 0) & (root.bracket[1] >= 0)
        x = x.masked_fill(turned & ~smooth & at_zero, 0)  # a kink there is met exactly
        value = f(x)

        # Slopes are blind to jumps and poles, so the value must agree, but for rounding.
        rounding = 64 * f.eps * state.fun.abs()
        rounding += (4 * state.rise_above(state.fun)).minimum(noise)
        near = smooth & ((x - state.x).abs() <= 64 * width)
        moved = (turned | on_bound) & (value <= state.fun + noise.where(near, rounding))
        state.x, state.fun = x.where(moved, state.x), value.where(moved, state.fun)
        closed = turned & (root.fun != 0)
        state.lower = root.bracket[0].where(closed, x).where(moved, state.lower)
        state.upper = root.bracket[1].where(closed, x).where(moved, state.upper)
        return moved & (smooth | on_bound) & value.isfinite(), walk.nit + root.nit


def _plunges(
    f: Elements, state: GoldenSection, lower: Tensor, upper: Tensor, noise: Tensor
) -> Tensor:
    """Whether f seems to fall without limit at x.

    Towards a minimum, each eightfold step nearer gains less than the one before. Towards a pole it
    gains as much, or more.
    """
    width = (state.upper - state.lower).maximum(Tolerance.of(lower.dtype).at(state.x))
    pole = state.fun.isneginf()
    for sign in (-1, 1):
        probes = [state.x + sign * multiple * width for multiple in (4, 32, 256)]
        near, middle, far = (f(probe.clamp(lower, upper)) for probe in probes)
        inside = (lower <= probes[-1]) & (probes[-1] <= upper)
        rising = (near > state.fun) & (middle - near > noise) & (far > middle)
        pole |= inside & rising & (far - middle < 1.25 * (middle - near))
    return pole


def _is_pole(f: Elements, state: GoldenSection, *limits: Tensor) -> Tensor:
    """From afar a narrow well plunges as a pole does, so a suspect is looked at closely."""

    def plunges_nearer(f: Elements, state: GoldenSection, *limits: Tensor) -> Tensor:
        finest = replace(state, floor=torch.zeros_like(state.floor), rtol=0.0)
        return _plunges(f, iterate(f, finest, 60)[0], *limits)

    return on_rows(_plunges(f, state, *limits), plunges_nearer, f, state, *limits)
