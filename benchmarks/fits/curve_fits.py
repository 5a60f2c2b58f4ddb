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

from benchmarks.harness import publish, race, table
from reference.peaks import LOWER, START, UPPER, T, numpy_jacobian, numpy_peak, peak, spectra
from torchopt_ext import least_squares

FITS = 10_000
# The loop takes the same time for each fit, so it is timed on a part of them.
LOOPED = 1000
# Costs are compared on so many fits.
COMPARED = 2000
LARGE = 10**6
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
        seconds, megabytes = pool.apply(growth, (LARGE,))
    (free, free_higher), (boxed, boxed_higher) = against_scipy(False), against_scipy(True)
    alone, scipy_alone = one_at_a_time()

    def row(name: str, rates: list[float], higher: int) -> list[object]:
        return [name, f"{rates[0]:,.0f}", *(f"{rates[0] / rate:.1f}" for rate in rates[1:]), higher]

    publish(
        __file__,
        "Batched curve fits",
        f"{FITS:,} Gaussian peaks of 4 parameters and {len(T)} points, with covariances, on one "
        "thread. The speed-up is over a loop of SciPy's `curve_fit`, without and with a "
        "hand-written Jacobian.",
        table(
            ["Problem", "Fits a second", "Without", "With", f"Worse fits, of {COMPARED:,}"],
            [row("No bounds", free, free_higher), row("Bounds", boxed, boxed_higher)],
        ),
        f"One fit alone takes {alone:.1f} ms, against SciPy's {scipy_alone:.2f}. {LARGE:,} "
        f"take {seconds:.2f} s and {megabytes:.0f} MB.",
    )


if __name__ == "__main__":
    main()
