"""A batch in parts against the batch in one piece: memory and time, and accuracy on MNIST."""

import logging
import sys
import warnings
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

import torchopt_ext as ext
from benchmarks.harness import Headline, publish, race, table
from benchmarks.training import configs
from torchopt_ext.lightning import OptimizerSupport

ROWS, PARTS, STEPS = 256, (2, 4, 16), 4
Maker = Callable[..., Optimizer]
METHODS: dict[str, Maker] = {
    "`LineSearchGD`": ext.LineSearchGD,
    "`NonlinearCG`": ext.NonlinearCG,
    "`LBFGS`": partial(ext.LBFGS, max_iter=3, history_size=3),
    "`NewtonCG`": partial(ext.NewtonCG, max_cg_iter=3, history_size=1),
    "`NewtonCG`, `recompute`": partial(ext.NewtonCG, max_cg_iter=3, history_size=1, recompute=True),
}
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


def batch(rows: int, parts: int) -> list[tuple[Tensor, Tensor]]:
    x = torch.randn(rows, 256, generator=torch.Generator().manual_seed(0))
    return list(zip(x.chunk(parts), x[:, :10].argmax(1).chunk(parts), strict=True))


def plain_loop(make: Maker, parts: list[tuple[Tensor, Tensor]]) -> Callable[[], object]:
    """The next step, after a first one in which the optimizer inspects the closure."""
    model = Classifier(make)
    optimizer = model.configure_optimizers()

    def closure() -> Tensor:
        optimizer.zero_grad()
        total = torch.zeros(())
        for part in parts:
            loss = model.training_step(part) / len(parts)
            loss.backward()
            total += loss.detach()
        return total

    optimizer.step(closure)
    return partial(optimizer.step, closure)


def lightning(make: Maker, parts: list[tuple[Tensor, Tensor]]) -> Callable[[], object]:
    """The next few steps of one fit, likewise."""
    model, loader = Classifier(make), DataLoader(STEPS * parts, batch_size=None)
    options = {"accumulate_grad_batches": len(parts), "callbacks": OptimizerSupport()}
    trainer = Trainer(accelerator="cpu", barebones=True, max_epochs=1, **options)
    trainer.fit(model, loader)
    optimizer = trainer.optimizers[0]
    model.make = lambda _: optimizer

    def another_epoch() -> None:
        trainer.fit_loop.max_epochs += 1
        trainer.fit(model, loader)

    return another_epoch


def peak_megabytes(run: Callable[[], object]) -> float:
    with torch.profiler.profile(profile_memory=True) as profile:
        run()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    sizes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return torch.tensor(sizes).cumsum(0).max().item() / 1e6


def compare(loop: Callable[..., Callable[[], object]], make: Maker, count: int) -> tuple[str, float]:
    """The peak memory in parts and in one piece, and the ratio of the times."""
    whole = partial(make, recompute=False) if "recompute" in getattr(make, "keywords", ()) else make
    runs = {
        "parts": loop(make, batch(ROWS * count, count)),
        "whole": loop(whole, batch(ROWS * count, 1)),
    }
    seconds = race(runs, rounds=7 if loop is plain_loop else 3)
    memory = " / ".join(f"{peak_megabytes(run):.1f}" for run in runs.values())
    return memory, seconds["parts"] / seconds["whole"]


def cost() -> None:
    rows, ratios = [], []
    for place, loop in (("closure", plain_loop), ("Lightning", lightning)):
        for name, make in METHODS.items():
            if loop is lightning and name == "`NewtonCG`":
                continue  # the callback turns `recompute` on
            memory, times = zip(*(compare(loop, make, count) for count in PARTS), strict=True)
            rows.append([name, place, *memory, *(f"{ratio:.2f}" for ratio in times)])
            ratios += [] if "recompute" in name else times
    header = ["Optimizer", "Split by", *(f"MB, {count} parts" for count in PARTS)]
    publish(
        __file__,
        "Memory and time of a batch in parts",
        f"A 256-256-256-10 network on parts of {ROWS} rows, against the same rows in one piece. "
        "Memory is the peak of the tensors that a step allocates, in parts / in one piece. Time is "
        "in parts over in one piece, interleaved. `LBFGS` makes 3 iterations a step, and "
        "`NewtonCG` at most 3 products.",
        table([*header, *(f"Time, {count} parts" for count in PARTS)], rows),
        summary=[
            Headline(
                "A line search on micro-batches",
                "the batch in one piece",
                f"{min(ratios):.2f} to {max(ratios):.2f} times the time, without `recompute`",
                "`NewtonCG` needs `recompute` to keep its memory flat, and is then slower",
            )
        ],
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
