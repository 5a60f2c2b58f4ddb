"""Many small minimisations: batched `minimize` against a loop over SciPy, and against Optimistix.

An argument sets the number of problems.
"""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from benchmarks.harness import publish, table
from reference import likelihoods
from reference.likelihoods import Family
from torchopt_ext import minimize

FAMILIES = {
    "Weibull survival, 6 (held out)": likelihoods.weibull,
    "Student's t line, 3 (held out)": likelihoods.student,
    "Logistic, 5": likelihoods.logistic,
    "Poisson, 8": likelihoods.poisson,
    "Negative binomial, 4": likelihoods.negative_binomial,
    "Rosenbrock from random starts, 4": likelihoods.rosenbrock,
}
LOOPED = 30  # the loop takes the same time for each problem, so it is timed on a few
ROUNDS = 3
SOLVED = 1e-8  # what Newton's step may still gain
TOLERANCES = 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8


def solved(family: Family, x: Any) -> float:
    """The fraction of the first problems for which `x` is a local minimum, by `torch.func`."""
    (f, _, data), x = family.in_torch(), torch.tensor(np.asarray(x))
    gradient = torch.func.grad(f)
    g, h = (torch.vmap(d)(x, data[: len(x)]) for d in (gradient, torch.func.jacrev(gradient)))
    factor, failed = torch.linalg.cholesky_ex(h)
    gain = torch.linalg.solve_triangular(factor, g[..., None], upper=False).square().sum((1, 2)) / 2
    return float(((failed == 0) & (gain <= SOLVED)).double().mean())


def cpu_seconds(run: Callable[[], Any]) -> float:
    start = time.process_time()
    run()
    return time.process_time() - start


def ours(family: Family) -> Callable[[], Tensor]:
    f, starts, data = family.in_torch()

    def run() -> Tensor:
        found = minimize(f, starts, args=(data,), batched=True)
        return found.x.where(found.success[:, None], torch.nan)

    return run


def scipy(family: Family) -> Callable[[], Any]:
    f, starts, data = family.in_torch()

    def with_gradient(x: np.ndarray, y: Tensor) -> tuple[float, np.ndarray]:
        value = f(point := torch.tensor(x, requires_grad=True), y)
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    solve = partial(optimize.minimize, with_gradient, jac=True, method="BFGS")
    return lambda: [solve(starts[i], args=(data[i],)).x for i in range(LOOPED)]


def optimistix(family: Family) -> tuple[Callable[[], Any], float]:
    """Its BFGS at the loosest tolerance that serves, and the seconds that compiling takes."""
    import jax  # here, to keep it out of the processes that measure memory
    import optimistix as optx

    jax.config.update("jax_enable_x64", True)
    jnp = jax.numpy
    xp = SimpleNamespace(
        exp=jnp.exp, log1p=jnp.log1p, lgamma=jax.lax.lgamma, softplus=jax.nn.softplus
    )
    starts, design, data = (
        jnp.array(a, float) for a in (family.starts, family.design, family.data)
    )

    def solve(start: Any, y: Any, tolerance: Any) -> Any:
        def f(p: Any, y: Any) -> Any:
            return family.function(xp, p, design, y)

        solver = optx.BFGS(tolerance, tolerance)
        return optx.minimise(f, solver, start, y, max_steps=1000, throw=False).value

    began = time.process_time()
    compiled = jax.jit(jax.vmap(solve, (0, 0, None))).lower(starts, data, 1.0).compile()
    compiling = time.process_time() - began

    def run(tolerance: float) -> Any:
        return compiled(starts, data, tolerance).block_until_ready()

    serving = (each for each in TOLERANCES if solved(family, run(each)) >= 0.999)
    return partial(run, next(serving, TOLERANCES[-1])), compiling


def compare(family: Family) -> tuple[list[float], list[float]]:
    """Our seconds and speed-ups, and the fraction that each solver solves."""
    peer, compiling = optimistix(family)
    runs = ours(family), scipy(family), peer
    fractions = [solved(family, run()) for run in runs]
    rounds = [[cpu_seconds(run) for run in runs] for _ in range(ROUNDS)]
    own, loop, compiled = map(statistics.median, zip(*rounds, strict=True))
    loop *= len(family.starts) / LOOPED
    return [own, loop / own, (compiled + compiling) / own, compiled / own], fractions


def growth(count: int) -> tuple[float, float]:
    """The seconds of one batch, and the megabytes that it and its data add to this process."""
    torch.set_num_threads(1)
    ours(likelihoods.logistic(100))()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = cpu_seconds(ours(likelihoods.logistic(count)))
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return seconds, added / (2**20 if sys.platform == "darwin" else 2**10)


def main(count: int = 5000) -> None:
    torch.set_num_threads(1)
    # A process inherits its parent's peak, so memory is measured before anything else.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        small, large = (pool.apply(growth, (size,)) for size in (count, 10 * count))
    found = {name: compare(make(count)) for name, make in FAMILIES.items()}
    rows = [
        [
            name,
            f"{own:.2f}",
            f"{loop:.0f}",
            f"{cold:.1f}",
            f"{warm:.2f}",
            ", ".join(f"{each:.2%}" for each in fractions),
        ]
        for name, ((own, loop, cold, warm), fractions) in found.items()
    ]
    publish(
        __file__,
        "Batched minimisation",
        f"{count:,} problems of each kind, with the number of unknowns, in CPU time. The middle "
        f"columns are our speed-up. SciPy's BFGS gets autograd's gradient, on {LOOPED} problems. "
        "Optimistix's runs under `jit(vmap(...))`, at the loosest tolerance that solves 99.9%. "
        f"Solved means that the Hessian is positive definite and Newton's step gains under "
        f"{SOLVED:g}; ours must also report success.",
        table(
            [
                "Problems",
                "Seconds",
                "SciPy loop",
                "Optimistix, compiling",
                "Optimistix, compiled",
                "Solved: ours, SciPy, Optimistix",
            ],
            rows,
        ),
        f"Ten times the logistic regressions take {large[0] / small[0]:.1f} times the time, and "
        f"{large[1]:.0f} MB against {small[1]:.0f} MB with their data.",
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
