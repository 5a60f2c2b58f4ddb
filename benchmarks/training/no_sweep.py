"""AutoAdam at its defaults against a sweep of AdamW's learning rate, both on a cosine schedule.

`python -m benchmarks.training.no_sweep` takes about an hour on one core, and downloads five models.
With `BENCHMARK_CACHE` set (see `runs`), a broken-off run goes on where it stopped.
"""

import math
from collections.abc import Iterable
from pathlib import Path

import torch

from benchmarks.harness import publish, table
from benchmarks.training.runs import Method, Run, lead_cell, result, score_cell, sweep, tuned
from benchmarks.training.tasks import HELD_OUT, TUNED_ON
from torchopt_ext import AutoAdam

TASKS = HELD_OUT | TUNED_ON
PICTURE = Path(__file__).parents[2] / "docs/images/no-sweep.png"

AUTO = Method("AutoAdam", lambda model, _: AutoAdam(model.parameters()))
UNTRAINED = Method("Untrained", lambda model, _: torch.optim.SGD(model.parameters(), 0), length=0)


def gain(name: str, method: Method = AUTO) -> float:
    """A method's improvement on the starting model, as a share of the best AdamW's."""
    start = result(name, UNTRAINED).test
    return (result(name, method).test - start) / (tuned(name).test - start)


def scores(names: Iterable[str]) -> str:
    def row(name: str) -> list[str]:
        theirs, ours = tuned(name), result(name, AUTO)
        ahead = lead_cell(name, ours, theirs)
        return [
            name,
            str(TASKS[name].steps),
            f"{sweep(name)[0]:g}",
            *(score_cell(name, run) for run in (theirs, ours)),
            f"{ahead}, {gain(name):.0%} of the gain" if TASKS[name].pretrained else ahead,
            f"{slowdown(ours, theirs):.1f}",
        ]

    header = ["Task", "Steps", "Best rate", "AdamW", "AutoAdam", "Lead", "Time ratio"]
    return table(header, map(row, names))


def slowdown(ours: Run, theirs: Run) -> float:
    return ours.seconds / theirs.seconds


def draw() -> None:
    from matplotlib.figure import Figure

    columns = 6
    rows = math.ceil(len(TASKS) / columns)
    figure = Figure(figsize=(2.6 * columns, 2.1 * rows), layout="constrained")
    for index, (name, task) in enumerate(TASKS.items(), 1):
        axes, runs = figure.add_subplot(rows, columns, index), sweep(name)[1]
        axes.semilogx(list(runs), [r.test for r in runs.values()], "o-", c="0.3", label="AdamW")
        axes.axhline(result(name, AUTO).test, c="C3", lw=2, label="AutoAdam, defaults")
        axes.set_title(name + " (held out)" * (name in HELD_OUT), fontsize=10)
        axes.set_ylabel("accuracy, %" if task.by_accuracy else "loss", fontsize=9)
        axes.set_xticks(list(runs), [f"{rate:g}" for rate in runs])
        axes.minorticks_off()
        axes.tick_params(labelsize=8)
        axes.yaxis.set_inverted(not task.by_accuracy)
    figure.supxlabel("Test score against AdamW's learning rate. Up is better in every panel.")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(PICTURE, dpi=80)


def main() -> None:
    publish(
        __file__,
        "AutoAdam against an AdamW sweep",
        "Test accuracy or loss at equal steps, on a cosine schedule, as the mean of two seeds (one "
        "for models of over a million weights). A lead of under a point may be chance. AdamW warms "
        "up for a tenth of the run. Its rate is picked on validation data from 1 and 3 times the "
        "powers of ten, in a sweep that widens until the best lies inside. The time ratio is of "
        "the CPU time of these same runs, on a busy machine, and leaves out the sweep. "
        "`benchmarks/training/tasks.py` describes each task.",
        "Held out from the choice of AutoAdam's rule and constants:",
        scores(HELD_OUT),
        "Used in that choice:",
        scores(TUNED_ON),
    )
    draw()


if __name__ == "__main__":
    main()
