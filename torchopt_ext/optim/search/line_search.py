"""How far to go along a line, in Python floats.

Each search returns the trial that it accepts, or None. Close to a minimum, differences of values
drown in rounding long before slopes do. There the searches judge by slopes alone, as in the
approximate Wolfe conditions of Hager and Zhang (SIAM J. Optim. 16, 170-192).
"""

import math
from collections.abc import Callable

from .line import Line, Trial
from .method import Method

MAX_TRIALS = 60
MAX_EXPANSIONS = 30
# A step grows at most so much at first, since a bolder one leaps into another basin. The factor
# rises with each further expansion, to find a far minimum, or that there is none.
EXPANSION = 4
NEAR_KINK = 0.3  # of the step: how far beyond a kink a search may end


def search(line: Line, method: Method) -> Trial | None:
    """Run the search that the method's options name."""
    options = method.options
    name, lr, share = options["line_search"], options["lr"], options["share"]
    if name == "none":
        return fixed(line, lr)
    if name == "halving":
        return halving(line, lr)
    step = method.first_trial(line, lr / share)
    c1, c2 = (0.0, 0.0) if name == "exact" else (options["c1"], options["c2"])
    if name == "armijo":
        interpolate, whole = options.get("adaptive", True), not method.tracks_batches(line)
        allowance = method.allowance(line)
        return armijo(line, step, c1, share, interpolate, whole, allowance, method.prefers)
    return shortened(line, wolfe(line, step, c1, c2), share)


def fixed(line: Line, step: float) -> Trial | None:
    """No search: take the step, unless the loss there is not finite."""
    trial = line(step)
    return trial if math.isfinite(trial.change) else None


def halving(line: Line, step: float) -> Trial | None:
    """Halve until the loss falls, down to step / 1024."""
    for halvings in range(11):
        trial = line(step / 2**halvings)
        if line.is_flat(trial):
            trial = _with_slope(line, trial)
            if abs(trial.slope) < -line.slope:
                return trial
        elif trial.change < 0:
            return trial
    return None


def armijo(
    line: Line,
    step: float,
    c1: float,
    share: float,
    interpolate: bool,
    whole: bool,
    allowance: float = 0.0,
    prefers: Callable[[Line, Trial, Trial], bool] | None = None,
) -> Trial | None:
    """Shrink until f(t) <= f(0) + allowance + c1 t f'(0), and take `share` of that step.

    On a parabola, `share` of a step passes with c1 raised to 1 - share (1 - c1) exactly when the
    whole step passes with c1. So the shortened step is the only one that is evaluated. Unless
    the `whole` step must pass, it need only meet the plain condition. `prefers` may go back to a
    trial that failed, on seeing the next.
    """
    demand, slack = 1 - share * (1 - c1) if whole else c1, line.noise if share < 1 else 0.0
    step *= share
    failed = None
    for _ in range(MAX_TRIALS):
        trial = line(step)
        if not line.slope < 0:
            return None
        if line.is_flat(trial):
            return shortened(line, wolfe(line, step / share, 0.0, 0.9), share)
        if failed and prefers and prefers(line, failed, trial):
            return failed
        excess = trial.change - allowance
        if excess < 0 and excess <= demand * step * line.slope + slack:
            return trial
        if step < line.resolution:
            break
        guess = share * parabola_minimum(line.origin(), trial) if interpolate else step / 2
        failed, step = trial, min(max(guess, step / 10), step / 2)
    return None


def wolfe(line: Line, step: float, c1: float, c2: float) -> Trial | None:
    """Find f(t) <= f(0) + c1 t f'(0) with |f'(t)| <= c2 |f'(0)|: the strong Wolfe conditions.

    The search expands until such a step lies between `low` and `high`, and then closes in. With
    c1 = c2 = 0 it is the exact search, and goes on until the steps can no longer be told apart.

    At a kink no slope is small. Once a search has closed in on one, later searches may end just
    beyond the line's minimum. Such a step meets the weak Wolfe conditions, which suit nonsmooth
    losses (Lewis and Overton, Math. Program. 141, 135-163).
    """
    trial = line(step, slope=True)
    if not line.slope < 0:
        return None
    low = previous = flattest = line.origin()
    high: Trial | None = None
    widths, rough = [math.inf, math.inf], 0
    for count in range(1, MAX_TRIALS):
        sufficient = trial.change <= c1 * trial.step * line.slope or line.is_flat(trial)
        if not sufficient or trial.change > low.change + line.noise:
            high = trial
        elif abs(trial.slope) <= -c2 * line.slope or (trial.bent and c2 > 0):
            return trial
        else:
            flattest = min(flattest, trial, key=lambda candidate: abs(candidate.slope))
            previous, low, high = (low, trial, high) if trial.slope < 0 else (previous, low, trial)

        if high is None:
            if count > MAX_EXPANSIONS:  # on a tail, all of them together gain next to nothing
                line.unbounded = -low.change > line.precision.tight * line.precision.unit(0.0)
                break
            step = _extrapolate(previous, low, max(count, EXPANSION))
        else:
            rough += line.is_rough(low, high)
            if rough == 2:  # once may be a bump; twice is noise, which no shorter step escapes
                break
            widths.append(high.step - low.step)
            falls = high.change < min(c1 * high.step * line.slope, -line.noise)
            is_beyond = c2 > 0 and falls and high.slope > 0 and widths[-1] < NEAR_KINK * low.step
            if is_beyond and line.precision.kinked:
                return high
            slow = widths[-1] > widths[-3] / 2
            step = low.step + widths[-1] / 2 if slow else _interpolate(low, high, line.noise)
            closest = max(line.resolution / 2, 2 * math.ulp(step))
            if widths[-1] <= 2 * closest:
                line.precision.kinked |= is_beyond
                break
            if abs(step - flattest.step) <= closest and abs(flattest.slope) < -line.slope / 1e3:
                break
            step = min(max(step, low.step + closest), high.step - closest)
        trial = line(step, slope=True)
    lowest = line.best.change if line.best else 0.0
    level = abs(flattest.slope) <= -0.9 * line.slope and flattest.change <= lowest + line.noise
    return flattest if level else line.best


def shortened(line: Line, trial: Trial | None, share: float) -> Trial | None:
    """`share` of an accepted step, unless the loss is higher there than at the start."""
    if trial is None or share == 1:
        return trial
    short = line(share * trial.step)
    return short if short.change <= line.noise else trial


def parabola_minimum(a: Trial, b: Trial) -> float:
    """The minimum of the parabola with `a`'s value and slope and `b`'s value."""
    width = b.step - a.step
    excess = b.change - a.change - a.slope * width
    return a.step - a.slope * width / (2 * excess) * width if excess > 0 else math.inf


def _with_slope(line: Line, trial: Trial) -> Trial:
    return line(trial.step, slope=True) if math.isnan(trial.slope) else trial


def secant_minimum(a: Trial, b: Trial) -> float:
    rise = b.slope - a.slope
    return a.step - a.slope / rise * (b.step - a.step) if rise > 0 else math.inf


def _cubic_minimum(a: Trial, b: Trial) -> float:
    """The minimum of the cubic through both values and slopes, or infinity if it has none."""
    width = b.step - a.step
    # In units of a's slope, so that squares neither overflow nor underflow.
    first, last, mean = -1.0, b.slope / -a.slope, (b.change - a.change) / width / -a.slope
    theta = first + last - 3 * mean
    discriminant = theta * theta - first * last
    if not 0 <= discriminant < math.inf:
        return math.inf
    root = math.sqrt(discriminant)
    # Two forms of one fraction; each is free of cancellation for its sign of theta.
    if theta >= 0:
        above, below = root + theta - first, last - first + 2 * root
    else:
        above, below = -first, root - theta - first
    return a.step + width * above / below if below > 0 else math.inf


def _extrapolate(previous: Trial, low: Trial, most: float) -> float:
    return min(max(secant_minimum(previous, low), 1.1 * low.step), most * low.step)


def _interpolate(low: Trial, high: Trial, noise: float) -> float:
    width = high.step - low.step
    if math.isinf(high.change):
        return low.step + width * (0.5 if low.step else 0.1)
    if high.slope > 0 and abs(high.change - low.change) <= 1e3 * noise:
        return secant_minimum(low, high)
    step = _cubic_minimum(low, high)
    if step - low.step > 10 * (parabola_minimum(low, high) - low.step):
        step = min(step, low.step + width / 10)  # a wall steeper than any cubic
    return step if low.step <= step < high.step else low.step + width / 2
