"""Training a task with an optimizer, sweeping a learning rate, and keeping the results.

If `BENCHMARK_CACHE` names a folder, each finished run is kept there as a file named after its task,
method and seed, and is not made again. Delete a method's files when it changes.
"""

import json
import math
import os
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from benchmarks.training.tasks import TASKS, Task

SEEDS = (10, 11)
WARM_UP = 0.1  # of the run, for the methods that ask for one
RATES = [float(f"{digit}e{power}") for power in range(-7, 2) for digit in (1, 3)]


@dataclass(frozen=True)
class Method:
    """A named way to build an optimizer, or a list of them, for a model and its task."""

    name: str
    build: Callable[[nn.Module, Task], Any] = field(compare=False)
    warm_up: bool = False
    cosine: bool = True
    length: float = 1.0  # the share of the task's steps that it gets
    seconds: float = math.inf  # of CPU time, after which it is stopped
    loss_scale: float = 1.0


class Run(NamedTuple):
    validation: float
    test: float
    seconds: float  # of CPU time, in training
    calls: float  # of the closure, a step


def adamw(rate: float) -> Method:
    def build(model: nn.Module, _: Task) -> Any:
        return torch.optim.AdamW(model.parameters(), rate, fused=True)

    return Method(f"AdamW {rate:g}", build, warm_up=True)


def train(task: Task, method: Method, seed: int) -> Run:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # the moments of dead units decay into slow denormals
    task = replace(task, steps=max(1, round(method.length * task.steps)))
    data = task.data()
    torch.manual_seed(seed)
    model = task.model()
    built = method.build(model, task)
    first, *others = optimizers = built if isinstance(built, list) else [built]
    calls = 0

    def multiplier(step: int) -> float:
        rise = min(1, (step + 1) / (WARM_UP * task.steps)) if method.warm_up else 1
        return rise * ((1 + math.cos(math.pi * step / task.steps)) / 2 if method.cosine else 1)

    def closure(x: Tensor, y: Tensor) -> Tensor:
        nonlocal calls
        calls += 1
        for optimizer in optimizers:
            optimizer.zero_grad()
        loss = method.loss_scale * task.loss(model(x), y)
        loss.backward()
        return loss

    schedules = [LambdaLR(optimizer, multiplier) for optimizer in optimizers]
    averages = hasattr(first, "eval") and first.defaults.get("average", True)
    if averages:
        first.train()
    start = time.process_time()
    for x, y in task.batches():
        first.step(partial(closure, x, y))
        for follower in others + schedules:
            follower.step()
        if time.process_time() - start > method.seconds:
            break
    seconds = time.process_time() - start
    if averages:
        first.eval()
        torch.optim.swa_utils.update_bn(replace(task, steps=20).batches(), model)
    scores = (task.score(model, split) for split in (data.validation, data.test))
    return Run(*scores, seconds, calls / task.steps)


@cache
def run(name: str, method: Method, seed: int) -> Run:
    folder = os.environ.get("BENCHMARK_CACHE")
    stem = re.sub(r"[^\w.]+", "-", f"{name}__{method.name}__{seed}")
    file = Path(folder, f"{stem}.json") if folder else None
    if file and file.exists():
        return Run(**json.loads(file.read_text()))
    result = train(TASKS[name], method, seed)
    print(name, method.name, seed, *(f"{value:.4g}" for value in result), sep=" | ", flush=True)
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(result._asdict()))
    return result


def result(name: str, method: Method) -> Run:
    """The mean over the seeds. A large task has only the first."""
    runs = [run(name, method, seed) for seed in (SEEDS[:1] if TASKS[name].large else SEEDS)]
    return Run(*map(mean, zip(*runs, strict=True)))


def sweep(
    name: str, method: Callable[[float], Method] = adamw, start: float | None = None
) -> tuple[float, dict[float, Run]]:
    """The rate that does best on validation data, and the result of each rate tried.

    The sweep widens from `start` until the best rate has a worse one on either side.
    """
    task = TASKS[name]

    def error(rate: float) -> float:
        score = tried[rate].validation
        return math.inf if math.isnan(score) else -score if task.by_accuracy else score

    tried: dict[float, Run] = {}
    best = start or task.first_rate
    while True:
        place = RATES.index(best)
        missing = [rate for rate in RATES[max(place - 1, 0) : place + 2] if rate not in tried]
        if not missing:
            return best, dict(sorted(tried.items()))
        tried |= {rate: result(name, method(rate)) for rate in missing}
        best = min(tried, key=error)


def tuned(name: str, method: Callable[[float], Method] = adamw, start: float | None = None) -> Run:
    best, runs = sweep(name, method, start)
    return runs[best]


def lead(name: str, ours: Run, theirs: Run) -> float:
    """In points of accuracy, or in percent of their loss."""
    gap = ours.test - theirs.test
    return gap if TASKS[name].by_accuracy else -100 * gap / abs(theirs.test)


def lead_cell(name: str, ours: Run, theirs: Run) -> str:
    return f"{lead(name, ours, theirs):+.1f}" + (" points" if TASKS[name].by_accuracy else "%")


def score_cell(name: str, run: Run) -> str:
    return f"{run.test:.1f}%" if TASKS[name].by_accuracy else f"{run.test:#.4g}"
