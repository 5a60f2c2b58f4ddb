"""Three smooth physics-informed networks at equal time: BFGS against our LBFGS and torch's."""

import copy
import math
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from torch import Tensor

from benchmarks.harness import Headline, publish, table
from benchmarks.minimize.pinn_training import CONTENDERS, OURS, Training, after_adam
from torchopt_ext.recipes.pinn import PINN, gradient

EARLY, SECONDS = 6, 15
SEEDS = (0, 1, 2)


class Oscillator(PINN):
    """u'' + w^2 u = 0 over two periods, from u = 1 at rest."""

    frequency = 2 * math.pi

    def equation(self, x: Tensor, u: Tensor) -> Tensor:
        return gradient(gradient(u, x), x) + self.frequency**2 * u

    def forward(self, x: Tensor) -> Tensor:
        return 1 + (1 + x) ** 2 * self.network(x)

    def exact_solution(self, x: Tensor) -> Tensor:
        return torch.cos(self.frequency * (1 + x))


class OnASquare(PINN):
    """Two inputs in [0, 1], with `points` collocation points along each."""

    inputs = 2

    def collocation_points(self, epoch: int) -> Tensor:
        # Chebyshev's spacing leaves no margin in which the network is free to stray.
        side = (1 + torch.sin(math.pi / 2 * super().grid(self.points)[0][:, 0])) / 2
        return torch.cartesian_prod(side, side)

    def grid(self, cells: int) -> list[Tensor]:
        side = (1 + super().grid(math.ceil(cells / 10))[0][:, 0]) / 2
        return [torch.cartesian_prod(side, side)]


class Poisson(OnASquare):
    """-u_xx - u_yy = 2 pi^2 sin(pi x) sin(pi y), with u = 0 on the edges."""

    def equation(self, x: Tensor, u: Tensor) -> Tensor:
        u_x, u_y = gradient(u, x).split(1, dim=1)
        laplacian = gradient(u_x, x)[:, :1] + gradient(u_y, x)[:, 1:]
        return laplacian + 2 * math.pi**2 * self.exact_solution(x.detach())

    def forward(self, x: Tensor) -> Tensor:
        across, up = (x * (1 - x)).split(1, dim=1)
        return across * up * self.network(x)

    def exact_solution(self, x: Tensor) -> Tensor:
        return torch.sin(math.pi * x).prod(dim=1, keepdim=True)


SMALL = {"width": 16, "activation": "tanh", "adam_epochs": 0}
PROBLEMS = {
    "Oscillator": partial(Oscillator, **SMALL),
    "Poisson, interval": partial(PINN, **SMALL),
    "Poisson, square": partial(Poisson, points=16, **SMALL),
}


def gain(errors: dict[str, float]) -> float:
    return min(error for name, error in errors.items() if name != OURS) / errors[OURS]


def errors_over_time(problem: str, seed: int) -> dict[int, dict[str, float]]:
    """Each contender's error after each of the times, from the same weights."""
    torch.set_num_threads(1)
    start = after_adam(PROBLEMS[problem], seed)
    runs = {name: Training(copy.deepcopy(start), way) for name, way in CONTENDERS.items()}
    return {t: {name: run.until(t).error for name, run in runs.items()} for t in (EARLY, SECONDS)}


def medians(runs: list[dict[int, dict[str, float]]], seconds: int) -> dict[str, float]:
    return {name: statistics.median(run[seconds][name] for run in runs) for name in CONTENDERS}


def main() -> None:
    with ProcessPoolExecutor(2) as pool:
        pending = [pool.map(partial(errors_over_time, problem), SEEDS) for problem in PROBLEMS]
        results = [list(runs) for runs in pending]
    errors = [medians(runs, SECONDS) for runs in results]
    gains, early = [gain(each) for each in errors], [gain(medians(runs, EARLY)) for runs in results]
    least = [min(gain(run[SECONDS]) for run in runs) for runs in results]
    rows = [[name, *(f"{each[name]:.1e}" for each in errors)] for name in CONTENDERS]
    rows.append(["Best L-BFGS over `BFGS`", *(f"{each:,.0f}" for each in gains)])
    rows.append(["The same, on the worst seed", *(f"{each:,.0f}" for each in least)])
    rows.append([f"The median after only {EARLY} s", *(f"{each:,.0f}" for each in early)])
    publish(
        __file__,
        "Smooth physics-informed networks",
        "The harmonic oscillator over two periods, and Poisson's equation on an interval and on a "
        "square, with 64, 64 and 256 collocation points. Each network has two hidden layers of 16 "
        "tanh units, in float64, and meets its initial or boundary conditions exactly. Every "
        f"optimizer starts from the same random weights and gets {SECONDS} s of CPU time on one "
        "thread, two runs at a time. The table gives the relative L2 distance from the exact "
        f"solution, as the median of {len(SEEDS)} seeds.",
        table(["Optimizer", *PROBLEMS], rows),
        "The gain builds up with the iterations, so it is smaller on a slow machine. After 1,000 "
        "to 1,500 of them it is 50 to 200 times on the Poisson problems.",
        "Ours run at their defaults. torch's LBFGS has a strong Wolfe search, the same history of "
        "100 and both tolerances at zero. It stalls on a small loss, at a fixed threshold on the "
        "curvature. Multiplying the loss by 1e10 works round that.",
        summary=[
            Headline(
                "Three smooth PINNs, `BFGS`",
                "The best of our `LBFGS` and torch's",
                f"{min(gains):,.0f} to {max(gains):,.0f} times lower error in {SECONDS} s",
                f"About 330 parameters, in float64. After {EARLY} s it is {min(early):,.0f} to "
                f"{max(early):,.0f} times",
            )
        ],
    )


if __name__ == "__main__":
    main()
