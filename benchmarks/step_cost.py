"""What one step of each optimizer costs.

`python -m benchmarks.step_cost NAME ...` rewrites only the tables named: see `TABLES`.
"""

import gc
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import accumulate
from statistics import median

import torch
from torch import Tensor, nn
from torch.optim import SGD, AdamW, Optimizer
from torch.profiler import profile
from torchvision.models import resnet18

from benchmarks.harness import publish, race, table
from benchmarks.training.models import CharacterModel
from benchmarks.training.tasks import TASKS, Task
from torchopt_ext import BFGS, LBFGS, AutoAdam, LineSearchGD, NewtonCG, PolyakAdam, SingleBetaAdam
from torchopt_ext.optim.adam.auto.update import REFRESH_EVERY

Build = Callable[..., Optimizer]
FUSED, FUSED_NAME = partial(AdamW, fused=True), "`AdamW(fused=True)`"


def closure_of(optimizer: Optimizer, loss: Callable[[], Tensor]) -> Callable[[], Tensor]:
    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


class Training:
    """A task in a plain loop, with the seconds of whole steps and of the optimizer's part."""

    def __init__(self, task: Task, build: Build) -> None:
        self.task, self.model = task, task.model()
        self.optimizer = build(self.model.parameters())
        self.batches = replace(task, batch=128).batches()
        self.seconds = self.optimizer_seconds = 0.0
        self.step()
        for _ in range(REFRESH_EVERY - 1):  # AutoAdam's first steps refresh more often
            self.optimizer.step()
        self.seconds = self.optimizer_seconds = 0.0

    def step(self) -> None:
        x, y = next(self.batches)
        start = time.perf_counter()
        self.optimizer.zero_grad()
        self.task.loss(self.model(x), y).backward()
        middle = time.perf_counter()
        self.optimizer.step()
        end = time.perf_counter()
        self.seconds += end - start
        self.optimizer_seconds += end - middle

    def state_ratio(self) -> float:
        values = (value for entry in self.optimizer.state.values() for value in entry.values())
        state = sum(value.nbytes for value in values if torch.is_tensor(value))
        return state / sum(param.nbytes for param in self.model.parameters())


def auto_adam() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # the moments of dead units decay into slow denormals
    transformer = replace(TASKS["Transformer, 5M"], model=partial(CharacterModel, 320, 2, 5, 4))
    # Each runs for whole periods between refreshes, so that the mean includes their cost.
    cases = {
        "ResNet-18, 32 x 32 pixels": (TASKS["ResNet-18"], REFRESH_EVERY),
        "Transformer of width 320, 32 tokens": (transformer, REFRESH_EVERY),
        "MLP, 784-128-10": (TASKS["MLP, MNIST"], 40 * REFRESH_EVERY),
    }
    rows = []
    for name, (task, steps) in cases.items():
        peer, ours = Training(task, FUSED), Training(task, AutoAdam)
        for _ in range(steps):
            peer.step()
            ours.step()
        ratio = f"{ours.seconds / peer.seconds:.2f}"
        times = [
            f"{1e3 * run.seconds / steps:.4g} ({1e3 * run.optimizer_seconds / steps:.3g})"
            for run in (peer, ours)
        ]
        rows.append([name, *times, ratio, f"{ours.state_ratio():.2f}"])
    publish(
        __file__,
        "AutoAdam",
        "Mean ms for a training step at batch 128 on one thread, with the optimizer's part in "
        "brackets. Smaller batches raise the ratio.",
        table(["Model", FUSED_NAME, "`AutoAdam`", "Ratio", "State / weights"], rows),
        part="auto_adam",
    )


def bare_step(build: Build, with_closure: bool = True) -> Callable[[], object]:
    """`step` on a ResNet-18 whose gradients are ready."""
    params, loss = list(resnet18().parameters()), torch.tensor(1.0)
    for param in params:
        param.grad = torch.randn_like(param)
    step = partial(build(params, weight_decay=0.01).step, (lambda: loss) if with_closure else None)
    step()  # makes the state
    return step


def adam() -> None:
    steps = {
        "fused": bare_step(FUSED),
        "bare": bare_step(SingleBetaAdam, with_closure=False),
        "checked": bare_step(SingleBetaAdam),
        "polyak": bare_step(PolyakAdam),
        "default": bare_step(AdamW),
    }
    seconds = race(steps, rounds=60)
    ratios = {name: f"{value / seconds['fused']:.2f}" for name, value in seconds.items()}
    publish(
        __file__,
        "The other Adam variants",
        f"On a ResNet-18 in float32 with {torch.get_num_threads()} threads, fused AdamW's `step` "
        f"takes {1e3 * seconds['fused']:.1f} ms. `SingleBetaAdam` takes {ratios['bare']} times "
        f"that, or {ratios['checked']} with a closure's check for NaN; `PolyakAdam` "
        f"{ratios['polyak']}; and AdamW's default path {ratios['default']}.",
        part="adam",
    )


class ClosureTraining:
    """An MLP on random batches, with the closure's calls and the seconds of each step."""

    def __init__(self, build: Build) -> None:
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))
        self.optimizer = build(self.model.parameters())
        self.inputs = torch.randn(50, 128, 784)
        self.calls: list[int] = []
        self.seconds: list[float] = []

    def loss(self, x: Tensor, y: Tensor) -> Tensor:
        self.calls[-1] += 1
        return nn.functional.cross_entropy(self.model(x), y)

    def run(self) -> None:
        for x, y in zip(self.inputs, torch.randint(10, self.inputs.shape[:2]), strict=True):
            closure = closure_of(self.optimizer, partial(self.loss, x, y))
            self.calls.append(0)
            start = time.perf_counter()
            self.optimizer.step(closure)
            self.seconds.append(time.perf_counter() - start)

    def typical(self, calls: int) -> float:
        return median(s for s, made in zip(self.seconds, self.calls, strict=True) if made == calls)


def live_tensor_bytes() -> int:
    gc.collect()
    tensors = [found for found in gc.get_objects() if issubclass(type(found), Tensor)]
    storages = {t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors}
    return sum(storages.values())


def line_search() -> None:
    sgd, ours = ClosureTraining(partial(SGD, lr=0.01)), ClosureTraining(LineSearchGD)
    sgd.run(), ours.run()
    before = live_tensor_bytes()
    for _ in range(60):
        sgd.run(), ours.run()
    grown = live_tensor_bytes() - before
    peer, own = sgd.typical(calls=1), ours.typical(calls=2)
    publish(
        __file__,
        "A line search",
        f"On the 784-128-10 MLP at batch 128, a `LineSearchGD` step that accepts its first trial "
        f"takes {own * 1e3:.2f} ms, {own / peer:.2f} times SGD's. Over 3,000 steps, live tensors "
        f"grow by {grown} bytes.",
        part="line_search",
    )


def bfgs_costs(n: int) -> tuple[float, float]:
    """Median seconds of an iteration without its closure, and of a product."""
    x = torch.ones(n, dtype=torch.float64, requires_grad=True)
    curvatures = torch.logspace(0, 8, n, dtype=torch.float64)
    matrix = torch.rand(n, n, dtype=torch.float64)
    optimizer, in_closure = BFGS([x]), []

    def closure() -> Tensor:
        began = time.process_time()
        optimizer.zero_grad()
        loss = curvatures @ x.square()
        loss.backward()
        in_closure.append(time.process_time() - began)
        return loss

    optimizer.step(closure)
    iterations, products = [], []
    for _ in range(5):
        in_closure.clear()
        before, began = optimizer.state[x]["updates"], time.process_time()
        for _ in range(4):  # of 20 iterations each: every round rewrites the matrix as often
            optimizer.step(closure)
        own = time.process_time() - began - sum(in_closure)
        iterations.append(own / (optimizer.state[x]["updates"] - before))
        began = time.process_time()
        for _ in range(20):
            torch.mv(matrix, curvatures)
        products.append((time.process_time() - began) / 20)
    return median(iterations), median(products)


def bfgs() -> None:
    torch.set_num_threads(1)
    seconds = {n: bfgs_costs(n) for n in (300, 3000, 10_000)}
    costs = "; ".join(
        f"{1e3 * own:.2f} ms ({own / product:.1f}) for {n:,}"
        for n, (own, product) in seconds.items()
    )
    publish(
        __file__,
        "BFGS",
        "An iteration without its closure on one thread, and in brackets as a multiple of one "
        f"product with its matrix: {costs} parameters.",
        part="bfgs",
    )


def cosh_solver(build: Build, n: int) -> Callable[[], None]:
    """Runs on n / 1,000 copies of one problem, so that the work for each unknown is the same."""
    weights = torch.logspace(0, 2, 1000, dtype=torch.float64).repeat(n // 1000)

    def run() -> None:
        x = torch.ones(n, dtype=torch.float64, requires_grad=True)
        optimizer = build([x])
        optimizer.step(closure_of(optimizer, lambda: (weights * x.cosh()).sum()))

    return run


def peak_megabytes(run: Callable[[], None]) -> float:
    with profile(profile_memory=True) as profiler:
        run()
    events = sorted(profiler.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    return max(accumulate(event.nbytes() for event in events if event.name() == "[memory]")) / 1e6


def growth() -> None:
    sizes, iterations = (100_000, 1_000_000), 10
    options = {"max_iter": iterations, "history_size": 10}
    builds = {
        "`LBFGS`": partial(LBFGS, **options),
        "`NewtonCG`": partial(NewtonCG, **options),
        "torch's LBFGS": partial(
            torch.optim.LBFGS, max_eval=1000, line_search_fn="strong_wolfe", **options
        ),
    }
    runs = {(name, n): cosh_solver(build, n) for name, build in builds.items() for n in sizes}
    memory = {key: peak_megabytes(run) for key, run in runs.items()}
    seconds = race({str(key): run for key, run in runs.items()}, rounds=3)
    rows = []
    for name in builds:
        times = [seconds[str((name, n))] / iterations * 1e3 for n in sizes]
        peaks = [memory[name, n] for n in sizes]
        rows.append([name, *(f"{small:.1f}, {large:.1f}" for small, large in (times, peaks))])
    publish(
        __file__,
        "Growth with the number of parameters",
        "An iteration on a cheap loss of 1e5 and of 1e6 parameters, with a history of 10.",
        table(["Optimizer", "ms", "Peak MB"], rows),
        part="growth",
    )


TABLES = {run.__name__: run for run in (auto_adam, adam, line_search, bfgs, growth)}


def main(names: Iterable[str]) -> None:
    if unknown := set(names) - TABLES.keys():
        raise SystemExit(
            f"There is no table {', '.join(unknown)}. Choose from {', '.join(TABLES)}."
        )
    threads = torch.get_num_threads()
    for name in names:
        TABLES[name]()
        torch.set_num_threads(threads)
        torch.set_flush_denormal(False)


if __name__ == "__main__":
    main(sys.argv[1:] or TABLES)
