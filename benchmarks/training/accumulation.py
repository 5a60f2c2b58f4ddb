"""A batch in parts against the batch in one piece: memory and time, and accuracy on MNIST."""

import gc
import logging
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import LambdaCallback
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

import torchopt_ext as ext
from benchmarks.harness import publish, table
from benchmarks.training import configs
from torchopt_ext.lightning import OptimizerSupport

ROWS, PARTS, STEPS, ROUNDS = 256, (2, 16), 3, 5
Maker = Callable[..., Optimizer]
Parts = list[tuple[Tensor, Tensor]]
Loop = Callable[[Maker, list[Parts]], list[float]]
SPLIT_CONFIGS = {"line_search_gd": 128, "nonlinear_cg": 55_000, "newton_cg": 2500}  # rows


class Classifier(LightningModule):
    def __init__(self, make: Maker) -> None:
        super().__init__()
        torch.manual_seed(0)
        layers = nn.Linear(256, 256), nn.Tanh(), nn.Linear(256, 256), nn.Tanh(), nn.Linear(256, 10)
        self.net, self.make = nn.Sequential(*layers), make

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return F.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self) -> Optimizer:
        return self.make(self.parameters())


def batches(steps: int, rows: int, parts: int) -> list[Parts]:
    inputs = torch.randn(steps, rows, 256, generator=torch.Generator().manual_seed(0))
    return [[(part, part[:, :10].argmax(1)) for part in x.chunk(parts)] for x in inputs]


def plain_loop(make: Maker, data: list[Parts]) -> list[float]:
    """The time at the end of each step."""
    model, ends = Classifier(make), []
    optimizer = model.configure_optimizers()

    def closure(parts: Parts) -> Tensor:
        optimizer.zero_grad()
        total = torch.zeros(())
        for part in parts:
            loss = model.training_step(part) / len(parts)
            loss.backward()
            total += loss.detach()
        return total

    for parts in data:
        optimizer.step(partial(closure, parts))
        ends.append(time.perf_counter())
    return ends


def lightning(make: Maker, data: list[Parts]) -> list[float]:
    ends, count = [], len(data[0])
    clock = LambdaCallback(on_train_batch_end=lambda *_: ends.append(time.perf_counter()))
    options = {"accumulate_grad_batches": count, "callbacks": [OptimizerSupport(), clock]}
    loader = DataLoader([part for parts in data for part in parts], batch_size=None)
    Trainer(accelerator="cpu", barebones=True, max_epochs=1, **options).fit(
        Classifier(make), loader
    )
    return ends[count - 1 :: count]


def peak_megabytes(loop: Loop, make: Maker, data: list[Parts]) -> float:
    with torch.profiler.profile(profile_memory=True) as profile:
        loop(make, data)
        gc.collect()  # or the next profile would count this run's memory as freed
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    sizes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return torch.tensor(sizes).cumsum(0).max().item() / 1e6


def time_ratio(loop: Loop, make: Maker, whole: Maker, count: int) -> float:
    """A step in parts over one in one piece. The first, which inspects the closure, is left out."""
    runs = [(make, batches(1 + STEPS, ROWS * count, count), [])]
    runs += [(whole, batches(1 + STEPS, ROWS * count, 1), [])]
    for maker, data, seconds in ROUNDS * runs:
        ends = loop(maker, data)
        seconds.append(ends[-1] - ends[0])
    return statistics.median(runs[0][2]) / statistics.median(runs[1][2])


def cases() -> Iterator[tuple[str, Loop, Maker, Maker]]:
    """Each with the optimizer for the parts, and the one for the whole."""
    lbfgs = partial(ext.LBFGS, max_iter=3, history_size=3)
    newton = partial(ext.NewtonCG, max_cg_iter=3, history_size=1)
    first_order = {"LineSearchGD": ext.LineSearchGD, "NonlinearCG": ext.NonlinearCG, "LBFGS": lbfgs}
    yield "`NewtonCG`", plain_loop, newton, newton
    for loop in (plain_loop, lightning):
        yield "`NewtonCG`, `recompute`", loop, partial(newton, recompute=True), newton
        yield from ((f"`{name}`", loop, make, make) for name, make in first_order.items())
    yield "AdamW", lightning, torch.optim.AdamW, torch.optim.AdamW


def cost() -> None:
    rows = []
    for name, loop, make, whole in cases():
        memory = [peak_megabytes(loop, make, batches(2, ROWS * count, count)) for count in PARTS]
        memory.append(peak_megabytes(loop, whole, batches(2, ROWS * PARTS[-1], 1)))
        times = [time_ratio(loop, make, whole, count) for count in PARTS]
        cells = ", ".join(f"{mb:.0f}" for mb in memory), ", ".join(f"{t:.2f}" for t in times)
        rows.append([name + ", Lightning" * (loop is lightning), *cells])
    counts = ", ".join(map(str, PARTS))
    publish(
        __file__,
        "Memory and time of a batch in parts",
        f"A 256-256-256-10 network on parts of {ROWS} rows. Memory leaves out the data. Time is "
        "relative to the same rows in one piece. AdamW shows the cost of Lightning's own loop.",
        table(["Optimizer", f"MB: {counts} parts, unsplit", f"Time: {counts} parts"], rows),
        part="cost",
    )


def mnist() -> None:
    rows = []
    for config, size in SPLIT_CONFIGS.items():
        options = {"data.batch_size": size // 4, "trainer.accumulate_grad_batches": 4}
        runs = configs.train(config), configs.train(config, options)
        rows.append([f"`{config}`", f"{size:,}", *(f"{run.accuracy:.2%}" for run in runs)])
    publish(
        __file__,
        "MNIST with each batch in four parts",
        "Test accuracy of `torchopt-ext fit --config NAME` with seed 0, as shipped, and with "
        "`--trainer.accumulate_grad_batches 4` and a quarter of the batch size.",
        table(["Config", "Rows in a step", "One piece", "Four parts"], rows),
        part="mnist",
    )


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    for section in sys.argv[1:] or ["cost", "mnist"]:
        {"cost": cost, "mnist": mnist}[section]()
