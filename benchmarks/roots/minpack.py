"""The 55 standard runs of MINPACK's equation solver: `newton_system` against SciPy's `root`."""

from functools import partial

import torch
from scipy import optimize
from torch import Tensor

from benchmarks.harness import publish, table
from reference.minpack import Run, runs
from torchopt_ext import newton_system

# A run is solved if it ends with no equation further from zero than this.
SOLVED = 1e-8


def ours(run: Run) -> tuple[Tensor, bool]:
    found = newton_system(run.f, run.start)
    return found.x, bool(found.success)


def scipy(run: Run, method: str) -> tuple[Tensor, bool]:
    found = optimize.root(
        lambda x: run.f(torch.tensor(x)).numpy(),
        run.start.numpy(),
        jac=lambda x: torch.func.jacrev(run.f)(torch.tensor(x)).numpy(),
        method=method,
        tol=1e-13,
    )
    return torch.tensor(found.x), found.success


def main() -> None:
    every = list(runs())
    solvers = {
        "`newton_system`": ours,
        "SciPy `hybr`": partial(scipy, method="hybr"),
        "SciPy `lm`": partial(scipy, method="lm"),
    }
    rows = []
    for name, solver in solvers.items():
        ends = [(run, *solver(run)) for run in every]
        missed = [(run, claim) for run, x, claim in ends if not run.f(x).abs().max() <= SOLVED]
        rows.append([name, len(every) - len(missed), sum(claim for _, claim in missed)])
        print(name, "misses", "; ".join(run.name for run, _ in missed))
    publish(
        __file__,
        "Systems of equations",
        f"MINPACK's {len(every)} standard runs (Moré, Garbow and Hillstrom), with exact Jacobians, "
        f"to residuals of {SOLVED:g}. One has no root.",
        table(["Solver", "Solved", "False successes"], rows),
    )


if __name__ == "__main__":
    main()
