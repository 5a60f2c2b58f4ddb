"""What `minimize` costs on small problems, where overhead is everything."""

import statistics
import subprocess
import sys

import torch
from torch import Tensor

from benchmarks.harness import publish, race, table
from benchmarks.minimize.full_batch import grad_norm, pytorch_minimize
from torchopt_ext import minimize
from torchopt_ext.problems import PROBLEMS, Problem

ROUNDS = 41
TOLERANCE = 1e-8
PEERS = {"lbfgs": "l-bfgs", "cg": "cg", "newton": "newton-exact"}  # in pytorch-minimize
FIRST_CALL = """
import time
start = time.perf_counter()
import torch
imported = time.perf_counter()
from torchopt_ext import minimize
minimize(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], method="{}")
print(imported - start, time.perf_counter() - imported)
"""


def rosenbrock(x: Tensor) -> Tensor:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def contest(method: str) -> tuple[float, float]:
    """Our seconds and the peer's."""
    x0 = torch.tensor([-1.2, 1], dtype=torch.float64)
    runs = {
        "ours": lambda: minimize(rosenbrock, x0, method=method, tolerance_grad=TOLERANCE).x,
        "peer": pytorch_minimize(rosenbrock, x0, TOLERANCE, PEERS[method]),
    }
    assert all(grad_norm(rosenbrock, run()) <= TOLERANCE for run in runs.values())
    seconds = race(runs, ROUNDS)
    return seconds["ours"], seconds["peer"]


def first_call(method: str) -> float:
    """Importing this package and solving once, as a share of `import torch`."""
    printed = subprocess.check_output([sys.executable, "-c", FIRST_CALL.format(method)])
    import_torch, ours = map(float, printed.split())
    return ours / import_torch


def share_after_final_value(problem: Problem, method: str) -> float:
    result = minimize(problem.f, problem.x0(), method=method, history=True)
    final = result.fun.item()
    enough = final + 1e-10 * max(abs(final), 1)
    return 1 - next(each.nfev for each in result.history if each.fun <= enough) / result.nfev


def main() -> None:
    rows = []
    for method in PEERS:
        ours, theirs = contest(method)
        late = statistics.median(share_after_final_value(p, method) for p in PROBLEMS.values())
        cells = f"{ours * 1e3:.1f}", f"{theirs / ours:.2f}"
        rows.append([f"`{method}`", *cells, f"{first_call(method):.0%}", f"{late:.0%}"])
    publish(
        __file__,
        "Small problems",
        'Rosenbrock\'s function to a gradient of 1e-8, against pytorch-minimize. "First call" is '
        'our import and one solve, relative to `import torch`. "Late calls" come after the value '
        f"is final to 1e-10, as the median over the {len(PROBLEMS)} `problems`.",
        table(["Method", "ms", "Speed-up", "First call", "Late calls"], rows),
    )


if __name__ == "__main__":
    main()
