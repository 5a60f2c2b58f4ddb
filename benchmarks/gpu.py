"""A GPU's timings: the Adam variants beside fused AdamW, and the batched solvers beside the CPU.

`python -m benchmarks.gpu cuda` prints them, and `make test-gpu` runs it. Everything is in float32,
which every GPU has.
"""

import math
from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torchvision.models import resnet18

from benchmarks.harness import race, table
from torchopt_ext import (
    AutoAdam,
    PolyakAdam,
    Result,
    SingleBetaAdam,
    find_root,
    least_squares,
    linprog,
)

PEER = "`AdamW(fused=True)`"
OPTIMIZERS = {
    PEER: partial(torch.optim.AdamW, fused=True),
    "`SingleBetaAdam`": SingleBetaAdam,
    "`PolyakAdam`": PolyakAdam,
    "`AutoAdam`": AutoAdam,
    "`AutoAdam(average=True)`": partial(AutoAdam, average=True),
}
MODELS = {
    "ResNet-18": resnet18,
    "Transformer": lambda: nn.Sequential(*(nn.TransformerEncoderLayer(512, 8) for _ in range(6))),
}


def finished(work: Callable[[], object], device: torch.device) -> Callable[[], None]:
    """`work`, and then the wait for the device to catch up."""

    def run() -> None:
        work()
        torch.zeros((), device=device).item()

    return run


def stepper(model: nn.Module, build: Callable, steps: int) -> Callable[[], None]:
    """So many steps on ready gradients, which change sign so that the weights stay put."""
    params = list(model.parameters())
    gradients = [torch.randn_like(param) for param in params]
    opposite = [-gradient for gradient in gradients]
    optimizer, loss = build(params, weight_decay=0.01), params[0].new_ones(())

    def run() -> None:
        for step in range(steps):
            for param, gradient in zip(params, opposite if step % 2 else gradients, strict=True):
                param.grad = gradient
            optimizer.step(lambda: loss)

    return run


def step_times(device: torch.device, models: dict, steps: int, rounds: int) -> str:
    header, rows = ["Optimizer"], [[name] for name in OPTIMIZERS]
    for title, model in models.items():
        runners = {
            name: finished(stepper(model().to(device), build, steps), device)
            for name, build in OPTIMIZERS.items()
        }
        race(runners, rounds=1)  # makes the states, and gets AutoAdam past its first refreshes
        seconds = race(runners, rounds)
        weights = sum(param.numel() for param in model().parameters())
        header += [f"{title}, {weights / 1e6:.1f}M weights: ms", "Ratio"]
        for row, value in zip(rows, seconds.values(), strict=True):
            row += [f"{1e3 * value / steps:.4g}", f"{value / seconds[PEER]:.2f}"]
    return table(header, rows)


def peak(p: Tensor, t: Tensor) -> Tensor:
    height, centre, width, baseline = p[..., None].unbind(-2)
    return height * torch.exp(-0.5 * ((t - centre) / width) ** 2) + baseline


def fits(count: int, device: torch.device) -> Callable[[], Result]:
    t, start = torch.linspace(-5, 5, 50), torch.tensor([1.0, 0.0, 1.0, 0.1])
    y = peak(start + torch.rand(count, 4) / 2, t) + 0.05 * torch.randn(count, len(t))
    t, start, y = t.to(device), start.to(device), y.to(device)
    starts = start.expand(count, 4)
    return lambda: least_squares(lambda p, y: peak(p, t) - y, starts, args=(y,), batched=True)


def roots(count: int, device: torch.device) -> Callable[[], Result]:
    orbits = (0.95 * torch.rand(count)).to(device), (0.1 + 3 * torch.rand(count)).to(device)
    return lambda: find_root(lambda x, e, mean: x - e * x.sin() - mean, 0, math.pi, args=orbits)


def programs(count: int, device: torch.device) -> Callable[[], Result]:
    c, A, b = -torch.rand(count, 30), torch.rand(count, 20, 30), 1 + torch.rand(count, 20)
    return partial(linprog, c.to(device), A_ub=A.to(device), b_ub=b.to(device))


PROBLEMS = {
    "`least_squares`: peaks of 50 points": (fits, 100_000),
    "`find_root`: Kepler's equation": (roots, 5_000_000),
    "`linprog`: 20 rows, 30 columns": (programs, 10_000),
}


def solver_times(device: torch.device, scale: float, rounds: int) -> str:
    rows = []
    for name, (problem, full_count) in PROBLEMS.items():
        count, runners, solved = math.ceil(scale * full_count), {}, []
        for key, place in {"host": torch.device("cpu"), "device": device}.items():
            torch.manual_seed(0)
            solve = problem(count, place)
            solved.append(f"{solve().success.float().mean().item():.2%}")
            runners[key] = finished(solve, place)
        host, ours = race(runners, rounds).values()
        rows.append(
            [name, f"{count:,}", f"{host:.3g}", f"{ours:.3g}", f"{host / ours:.2f}", *solved]
        )
    times = ["CPU: s", f"{device}: s", "Speed-up"]
    return table(["Problems", "Count", *times, "CPU: solved", f"{device}: solved"], rows)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("device", type=torch.device, help="cuda, mps, or cpu to try the script")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the problem counts")
    parser.add_argument(
        "--steps", type=int, default=100, help="in a round; a multiple of AutoAdam's refresh"
    )
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    device = options.device
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"{card}, torch {torch.__version__}, CPU threads: {torch.get_num_threads()}.")
    print(f"Medians of {options.rounds} rounds in which the runners take turns.", end="\n\n")
    print(step_times(device, MODELS, options.steps, options.rounds), end="\n\n", flush=True)
    print(solver_times(device, options.scale, options.rounds))


if __name__ == "__main__":
    main()
