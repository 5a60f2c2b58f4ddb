"""A whole training step with AutoAdam against one with fused AdamW, and the size of its state."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch.optim import AdamW, Optimizer

from benchmarks.harness import Headline, publish, table
from benchmarks.training.models import CharacterModel
from benchmarks.training.tasks import TASKS, Task
from torchopt_ext import AutoAdam
from torchopt_ext.optim.adam.rotated import REFRESH_EVERY

TRANSFORMER = replace(TASKS["Transformer, 5M"], model=partial(CharacterModel, 320, 2, 5, 4))
# Each runs for whole periods between refreshes, so that the mean includes their cost.
CASES = {
    "ResNet-18, 32 x 32 pixels": (TASKS["ResNet-18"], REFRESH_EVERY),
    "Transformer of width 320, 32 tokens": (TRANSFORMER, REFRESH_EVERY),
    "MLP, 784-128-10": (TASKS["MLP, MNIST"], 40 * REFRESH_EVERY),
}


class Training:
    def __init__(self, task: Task, build: Callable[..., Optimizer]) -> None:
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


def main() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # the moments of dead units decay into slow denormals
    rows, ratios = [], []
    for name, (task, steps) in CASES.items():
        peer, ours = Training(task, partial(AdamW, fused=True)), Training(task, AutoAdam)
        for _ in range(steps):
            peer.step()
            ours.step()
        ratios.append(f"{ours.seconds / peer.seconds:.2f}")
        times = [
            f"{1e3 * run.seconds / steps:.4g} ({1e3 * run.optimizer_seconds / steps:.3g})"
            for run in (peer, ours)
        ]
        rows.append([name, *times, ratios[-1], f"{ours.state_ratio():.2f}"])
    publish(
        __file__,
        "The cost of an AutoAdam step",
        "Mean ms for forward, backward and `step` at batch 128 on one thread, with `step` "
        "alone in brackets. The two optimizers take turns. The cost of `step` does not depend on "
        "the batch, so the ratio is higher at smaller batches. AdamW's state is twice the weights.",
        table(["Model", "`AdamW(fused=True)`", "`AutoAdam`", "Ratio", "State / weights"], rows),
        summary=[
            Headline(
                "A training step with `AutoAdam`",
                "Fused AdamW",
                "{} times as long on a ResNet-18, {} on a transformer, {} on an MLP".format(
                    *ratios
                ),
                "At batch 128 on a CPU; more at smaller batches",
            )
        ],
    )


if __name__ == "__main__":
    main()
