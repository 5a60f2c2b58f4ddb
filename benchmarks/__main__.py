"""Run every benchmark, each in a process of its own, and so rewrite the benchmarks page."""

import subprocess
import sys

SCRIPTS = [
    "training.no_sweep",
    "training.no_schedule",
    "training.step_counts",
    "training.sgd_sweep",
    "training.families",
    "step_cost",
    "training.configs",
    "training.accumulation",
    "minimize.full_batch",
    "minimize.small_problems",
    "minimize.batches",
    "fits.nist",
    "fits.curve_fits",
    "minimize.pinn",
    "minimize.burgers",
    "roots.kepler",
    "roots.hard_roots",
    "roots.minpack",
    "linear.poisson",
    "linear.lp_batch",
    "linear.netlib",
    "pictures",
]

if __name__ == "__main__":
    for script in SCRIPTS:
        subprocess.run([sys.executable, "-m", f"benchmarks.{script}"], check=True)
