"""Millions of Kepler equations: `find_root` against SciPy's elementwise solver."""

import math
import multiprocessing
import resource
import sys

import numpy as np
import torch
from scipy.optimize import elementwise

from benchmarks.harness import publish, race
from torchopt_ext import find_root

MILLION = 10**6


def orbits(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Eccentricities and mean anomalies."""
    uniform = torch.rand(2, count, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return uniform[0].mul_(0.95), uniform[1].mul_(math.pi)


def ours(e: torch.Tensor, mean: torch.Tensor) -> np.ndarray:
    found = find_root(lambda x, e, mean: x - e * x.sin() - mean, 0, math.pi, args=(e, mean))
    assert found.success.all()
    return found.x.numpy()


def scipy(e: torch.Tensor, mean: torch.Tensor) -> np.ndarray:
    found = elementwise.find_root(
        lambda x, e, mean: x - e * np.sin(x) - mean, (0, math.pi), args=(e.numpy(), mean.numpy())
    )
    assert found.success.all()
    return found.x


def residual(x: np.ndarray, e: torch.Tensor, mean: torch.Tensor) -> float:
    return np.abs(x - e.numpy() * np.sin(x) - mean.numpy()).max()


def megabytes(count: int) -> float:
    """What one solve and its data add to the peak memory of this process."""
    ours(*orbits(2000))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    ours(*orbits(count))
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return added / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    # A process inherits its parent's peak, so memory is measured before anything else.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        memory = [pool.apply(megabytes, (count,)) for count in (MILLION, 10 * MILLION)]
    data, more = orbits(MILLION), orbits(10 * MILLION)
    errors = [residual(solver(*data), *data) for solver in (ours, scipy)]
    seconds = race({"ours": lambda: ours(*data), "scipy": lambda: scipy(*data)})
    seconds |= race({"more": lambda: ours(*more)}, rounds=3)
    speedup = seconds["scipy"] / seconds["ours"]
    publish(
        __file__,
        "Batched roots",
        f"`find_root` solves a million Kepler equations in {seconds['ours']:.3f} s and "
        f"{memory[0]:.0f} MB on {torch.get_num_threads()} threads: {speedup:.1f} times as fast as "
        f"SciPy's `elementwise.find_root` on one. The largest residuals are {errors[0]:.1e} and "
        f"{errors[1]:.1e}. Ten million take {seconds['more']:.3f} s and {memory[1]:.0f} MB.",
    )


if __name__ == "__main__":
    main()
