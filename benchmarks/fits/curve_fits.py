"""Many small curve fits: batched `least_squares` against a loop over SciPy's `curve_fit`."""

import math
import multiprocessing
import resource
import sys
import time
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import curve_fit
from torch import Tensor

from benchmarks.harness import Headline, publish, race, table
from reference.peaks import LOWER, START, UPPER, T, numpy_jacobian, numpy_peak, peak, spectra
from torchopt_ext import least_squares

FITS = 10_000
# The loop takes the same time for each fit, so it is timed on a part of them.
LOOPED = 1000
# Costs are compared on so many fits.
COMPARED = 2000
SIZES = 10**4, 10**5, 10**6
# Two costs count as equal if they differ by less than this share, which allows for rounding.
SAME_COST = 1e-12


def ours(y: Tensor, bounded: bool = False) -> Tensor:
    bounds = {"lower": LOWER, "upper": UPPER} if bounded else {}
    fits = least_squares(peak, START, args=(y,), batched=True, **bounds)
    assert fits.success.all(), fits.message
    return fits.cost


def scipy(y: Tensor, bounded: bool = False, jac: Any = None) -> Tensor:
    t, bounds = T.numpy(), (LOWER, UPPER) if bounded else (-math.inf, math.inf)
    found = [curve_fit(numpy_peak, t, row, START, bounds=bounds, jac=jac)[0] for row in y.numpy()]
    return peak(torch.tensor(np.array(found)), y).square().sum(-1) / 2


def against_scipy(bounded: bool) -> tuple[list[float], int]:
    """Fits a second for us and for SciPy's two loops, and how many of ours end higher."""
    y = spectra(FITS)
    few = y[: LOOPED // 4 if bounded else LOOPED]
    seconds = race(
        {
            "ours": partial(ours, y, bounded),
            "differences": partial(scipy, few, bounded),
            "by hand": partial(scipy, few, bounded, numpy_jacobian),
        }
    )
    rates = [(FITS if name == "ours" else len(few)) / spent for name, spent in seconds.items()]
    theirs = scipy(y[:COMPARED], bounded, numpy_jacobian)
    higher = ours(y, bounded)[:COMPARED] > theirs * (1 + SAME_COST)
    return rates, int(higher.sum())


def growth(count: int) -> tuple[float, float]:
    """The seconds of one batch, and the megabytes that it and its data add to this process."""
    torch.set_num_threads(1)
    ours(spectra(100))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    y = spectra(count)
    start = time.perf_counter()
    ours(y)
    seconds = time.perf_counter() - start
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return seconds, added / (2**20 if sys.platform == "darwin" else 2**10)


def one_at_a_time() -> list[float]:
    """Milliseconds for a fit that is not in a batch: ours and SciPy's."""
    y = spectra(50)
    seconds = race(
        {
            "ours": lambda: [least_squares(peak, START, args=(row,)) for row in y],
            "scipy": partial(scipy, y),
        }
    )
    return [1000 * spent / len(y) for spent in seconds.values()]


def main() -> None:
    torch.set_num_threads(1)
    # A process inherits its parent's peak, so memory is measured before anything else.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        costs = [pool.apply(growth, (count,)) for count in SIZES]
    (free, free_higher), (boxed, boxed_higher) = against_scipy(False), against_scipy(True)
    alone, scipy_alone = one_at_a_time()

    def row(name: str, rates: list[float], higher: int) -> list[object]:
        peers = (f"{rate:,.0f} ({rates[0] / rate:.1f} times)" for rate in rates[1:])
        return [name, f"{rates[0]:,.0f}", *peers, higher]

    publish(
        __file__,
        "Batched curve fits",
        f"{FITS:,} fits of a Gaussian peak on a baseline (4 parameters) to {len(T)} noisy points, "
        "from one start, in float64 on one thread. The peer is a loop over "
        "`scipy.optimize.curve_fit`, with its default finite differences and with a Jacobian "
        "written by hand. Both solvers use their default tolerances and return covariances. The "
        f"table gives fits a second, as medians of five interleaved runs; the loop is timed on "
        f"{LOOPED:,} fits, or {LOOPED // 4} with bounds.",
        table(
            [
                "Problem",
                "`least_squares`",
                "`curve_fit`",
                "`curve_fit` with a Jacobian",
                f"Higher cost than SciPy's, of {COMPARED:,}",
            ],
            [row("No bounds", free, free_higher), row("Bounds", boxed, boxed_higher)],
        ),
        f"One fit alone takes {alone:.1f} ms, against {scipy_alone:.2f} ms for `curve_fit`, so the "
        "gain comes from the batch. Larger batches, without bounds, each run once in a new "
        "process (memory includes the data and the returned Jacobians):",
        table(
            ["Fits", "Seconds", "Peak MB"],
            [[f"{n:,}", f"{s:.2f}", f"{mb:.0f}"] for n, (s, mb) in zip(SIZES, costs, strict=True)],
        ),
        summary=[
            Headline(
                f"{FITS:,} curve fits",
                "A loop over SciPy's `curve_fit`",
                f"{free[0] / free[1]:.1f} times as fast, and {boxed[0] / boxed[1]:.0f} times with "
                "bounds",
                f"{free[0] / free[2]:.1f} and {boxed[0] / boxed[2]:.0f} times if SciPy is given a "
                f"Jacobian. One fit alone is {alone / scipy_alone:.0f} times slower than SciPy",
            )
        ],
    )


if __name__ == "__main__":
    main()
