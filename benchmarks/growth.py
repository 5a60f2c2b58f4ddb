"""How an iteration's time and memory grow with the number of parameters."""

from collections.abc import Callable
from itertools import accumulate

import torch
from torch.profiler import profile

from benchmarks.harness import Headline, publish, race, table
from torchopt_ext import LBFGS, NewtonCG

SIZES = (100_000, 1_000_000)
ITERATIONS = 10
OPTIMIZERS = {
    "`LBFGS`": lambda params: LBFGS(params, max_iter=ITERATIONS, history_size=10),
    "`NewtonCG`": lambda params: NewtonCG(params, max_iter=ITERATIONS, history_size=10),
    "torch's LBFGS": lambda params: torch.optim.LBFGS(
        params, 1, ITERATIONS, 1000, history_size=10, line_search_fn="strong_wolfe"
    ),
}


def solver(make: Callable[..., torch.optim.Optimizer], n: int) -> Callable[[], None]:
    """Runs on n / 1,000 copies of one problem, so that the work for each unknown is the same."""
    weights = torch.logspace(0, 2, 1000, dtype=torch.float64).repeat(n // 1000)

    def run() -> None:
        x = torch.ones(n, dtype=torch.float64, requires_grad=True)
        optimizer = make([x])

        def closure() -> torch.Tensor:
            optimizer.zero_grad()
            loss = (weights * x.cosh()).sum()
            loss.backward()
            return loss

        optimizer.step(closure)

    return run


def peak_megabytes(run: Callable[[], None]) -> float:
    with profile(profile_memory=True) as profiler:
        run()
    events = sorted(profiler.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    return max(accumulate(event.nbytes() for event in events if event.name() == "[memory]")) / 1e6


def main() -> None:
    runs = {(name, n): solver(make, n) for name, make in OPTIMIZERS.items() for n in SIZES}
    memory = {key: peak_megabytes(run) for key, run in runs.items()}
    seconds = race({str(key): run for key, run in runs.items()}, rounds=3)
    rows, growth = [], {}
    for name in OPTIMIZERS:
        times = [seconds[str((name, n))] / ITERATIONS * 1e3 for n in SIZES]
        peaks = [memory[name, n] for n in SIZES]
        ratios = times[1] / times[0], peaks[1] / peaks[0]
        growth[name] = ratios
        cells = [f"{figure:.1f}" for figure in (*times, ratios[0], *peaks, ratios[1])]
        rows.append([name, *cells])
    ours, theirs = (seconds[str((name, SIZES[-1]))] for name in ("`LBFGS`", "torch's LBFGS"))
    slower = ours / theirs
    publish(
        __file__,
        "Growth with the number of parameters",
        f"{ITERATIONS} iterations on a weighted sum of cosh x in float64, with a history of 10. "
        "Milliseconds for an iteration, as the median of 3 interleaved runs, and peak tensor "
        "memory from torch's profiler. Linear growth is a ratio of 10.",
        table(["", "ms, 1e5", "ms, 1e6", "Ratio", "MB, 1e5", "MB, 1e6", "Ratio"], rows),
        summary=[
            Headline(
                "`LBFGS` on ten times the parameters",
                "torch's LBFGS",
                "{:.1f} times the time and {:.1f} times the memory".format(*growth["`LBFGS`"]),
                f"With so cheap a loss, an iteration takes {slower:.1f} times as long as torch's",
            )
        ],
    )


if __name__ == "__main__":
    main()
