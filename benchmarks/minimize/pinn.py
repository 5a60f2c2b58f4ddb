"""Three smooth physics-informed networks at equal time: BFGS against our LBFGS and torch's."""

import copy
import math
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from torch import Tensor

from benchmarks.harness import publish, table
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
    publish(
        __file__,
        "Smooth physics-informed networks",
        f"Relative L2 error after {SECONDS} CPU seconds, with about 330 parameters, as the median "
        f"of {len(SEEDS)} seeds. torch's LBFGS has strong Wolfe and zero tolerances; it stalls on "
        "a small loss unless that is scaled up.",
        table(["Optimizer", *PROBLEMS], rows),
        f"`BFGS` beats the best of the others by {min(gains):,.0f} to {max(gains):,.0f} times, and "
        f"by {min(least):,.0f} on the worst seed. The gain grows with time: after {EARLY} s it is "
        f"{min(early):,.0f} to {max(early):,.0f}.",
    )


if __name__ == "__main__":
    main()
