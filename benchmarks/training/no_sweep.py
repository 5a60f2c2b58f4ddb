"""AutoAdam and PolyakAdam at their defaults, against a sweep of AdamW's learning rate.

It takes an hour and a half on one core, and downloads four models.
With `BENCHMARK_CACHE` set (see `runs`), a broken-off run goes on where it stopped.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

from benchmarks.harness import Headline, publish, table
from benchmarks.training.runs import WARM_UP, Method, Run, result, sweep
from benchmarks.training.tasks import HELD_OUT, TUNED_ON, Task
from torchopt_ext import AutoAdam, PolyakAdam

TASKS = TUNED_ON | HELD_OUT
PICTURE = Path(__file__).parents[2] / "docs/images/no-sweep.png"


def _prodigy(model: nn.Module, _: Task) -> Any:
    from prodigyopt import Prodigy

    return Prodigy(model.parameters())


AUTO = Method("AutoAdam", lambda model, t: AutoAdam(model.parameters(), pretrained=t.pretrained))
HALF = replace(AUTO, name="AutoAdam, half the steps", length=0.5)
UNSCHEDULED = replace(AUTO, name="AutoAdam, no schedule", cosine=False)
POLYAK = Method("PolyakAdam", lambda model, _: PolyakAdam(model.parameters()))
PRODIGY = Method("Prodigy", _prodigy)
UNTRAINED = Method("Untrained", lambda model, _: torch.optim.SGD(model.parameters(), 0), length=0)


def schedule_free(rate: float) -> Method:
    def build(model: nn.Module, task: Task) -> Any:
        from schedulefree import AdamWScheduleFree

        return AdamWScheduleFree(model.parameters(), rate, warmup_steps=int(WARM_UP * task.steps))

    return Method(f"Schedule-Free {rate:g}", build, cosine=False)


def hidden_matrices(model: nn.Module) -> set[Tensor]:
    """What torch's Muon is meant for: 2-D weights, except embeddings and the output layer."""
    layers = [part for part in getattr(model, "head", model).modules() if type(part) is nn.Linear]
    tables = [part for part in model.modules() if isinstance(part, nn.Embedding)]
    matrices = {p for name, p in model.named_parameters() if p.ndim == 2 and "weight" in name}
    return matrices - {part.weight for part in layers[-1:] + tables}


class Muon(torch.optim.Muon):
    """It orthogonalises in float32, since many CPUs take 30 times as long over bfloat16."""

    def step(self, closure: Any = None) -> Any:
        with mock.patch.object(Tensor, "bfloat16", Tensor.clone):
            return super().step(closure)


def muon(rate: float) -> Method:
    def build(model: nn.Module, _: Task) -> Any:
        hidden = hidden_matrices(model)
        matrices = [p for p in model.parameters() if p in hidden]
        rest = [p for p in model.parameters() if p not in hidden]
        return [
            Muon(matrices, rate, weight_decay=0.01, adjust_lr_fn="match_rms_adamw"),
            torch.optim.AdamW(rest, rate, fused=True),
        ]

    return Method(f"Muon {rate:g}", build, warm_up=True)


def tuned(name: str) -> Run:
    best, runs = sweep(name)
    return runs[best]


def entrants(name: str) -> dict[str, Method | None]:
    """The columns beside AdamW, with None where a method does not apply."""
    task, rate = TASKS[name], sweep(name)[0]
    return {
        "AutoAdam": AUTO,
        "PolyakAdam": POLYAK,
        "Prodigy": PRODIGY,
        "Schedule-Free": schedule_free(rate),
        "Muon": muon(rate) if not task.pretrained and hidden_matrices(task.model()) else None,
    }


def lead(name: str, method: Method) -> float:
    """Over the best AdamW: in points of accuracy, or in percent of its loss."""
    ours, theirs = result(name, method).test, tuned(name).test
    return ours - theirs if TASKS[name].by_accuracy else 100 * (theirs - ours) / abs(theirs)


def lead_cell(name: str, method: Method) -> str:
    return f"{lead(name, method):+.1f}" + (" points" if TASKS[name].by_accuracy else "%")


def score_cell(name: str, run: Run) -> str:
    return f"{run.test:.1f}%" if TASKS[name].by_accuracy else f"{run.test:#.4g}"


def scores(names: Iterable[str]) -> str:
    def cell(name: str, run: Run) -> str:
        return f"{score_cell(name, run)} ({run.seconds:.0f} s)"

    rows = []
    for name in names:
        methods = entrants(name)
        cells = [cell(name, result(name, way)) if way else "" for way in methods.values()]
        best = [f"{sweep(name)[0]:g}", cell(name, tuned(name))]
        rows.append([name, lead_cell(name, AUTO), *best, *cells])
    return table(["Task", "AutoAdam's lead", "Best rate", "AdamW", *methods], rows)


def variants() -> str:
    def unscheduled(name: str) -> str:
        return "" if TASKS[name].large else lead_cell(name, UNSCHEDULED)

    rows = [
        [name, lead_cell(name, AUTO), lead_cell(name, HALF), unscheduled(name)]
        for name, task in TASKS.items()
        if not task.pretrained
    ]
    return table(["Task", "All the steps", "Half the steps", "No schedule"], rows)


def gain(name: str) -> float:
    """AutoAdam's improvement on the starting model, as a share of the best AdamW's."""
    start = result(name, UNTRAINED).test
    return (result(name, AUTO).test - start) / (tuned(name).test - start)


def fine_tuning() -> str:
    rows = []
    for name in (name for name, task in TASKS.items() if task.pretrained):
        runs = result(name, UNTRAINED), tuned(name), result(name, AUTO)
        rows.append([name, *(score_cell(name, run) for run in runs), f"{gain(name):.0%}"])
    return table(["Task", "Before", "AdamW", "AutoAdam", "Share of AdamW's gain"], rows)


def descriptions() -> str:
    rows = [
        [name, task.about, f"{task.steps} x {task.batch}", "{:g} to {:g}".format(*_ends(name))]
        for name, task in TASKS.items()
    ]
    return table(["Task", "Model and data", "Steps x batch", "AdamW's rates"], rows)


def _ends(name: str) -> tuple[float, float]:
    return min(sweep(name)[1]), max(sweep(name)[1])


def headlines() -> list[Headline]:
    def wins(tasks: dict[str, Task]) -> str:
        leads = [round(lead(name, AUTO), 1) for name, task in tasks.items() if not task.pretrained]
        return f"{sum(x > 0 for x in leads)} of {len(leads)} (level on {leads.count(0)})"

    gains = [gain(name) for name, task in TASKS.items() if task.pretrained]
    peer = "AdamW at the best rate of a sweep"
    return [
        Headline(
            "Training from scratch with `AutoAdam`'s defaults",
            peer,
            f"Ahead on {wins(TASKS)}. On held-out tasks, {wins(HELD_OUT)}",
            "Equal steps, not equal time; short runs on a CPU, one or two seeds",
        ),
        Headline(
            "Fine-tuning with `AutoAdam(pretrained=True)`",
            peer,
            f"{min(gains):.0%} to {max(gains):.0%} of its gain on {len(gains)} models",
            "At most 100 steps, one seed",
        ),
    ]


def draw() -> None:
    from matplotlib.figure import Figure

    columns = 5
    rows = math.ceil(len(TASKS) / columns)
    figure = Figure(figsize=(2.6 * columns, 2.1 * rows), layout="constrained")
    for index, (name, task) in enumerate(TASKS.items(), 1):
        axes, runs = figure.add_subplot(rows, columns, index), sweep(name)[1]
        axes.semilogx(list(runs), [r.test for r in runs.values()], "o-", c="0.3", label="AdamW")
        axes.axhline(result(name, AUTO).test, c="C3", lw=2, label="AutoAdam, defaults")
        axes.axhline(result(name, POLYAK).test, c="C0", ls=":", label="PolyakAdam, defaults")
        axes.set_title(name + " (held out)" * (name in HELD_OUT), fontsize=10)
        axes.set_ylabel("accuracy, %" if task.by_accuracy else "loss", fontsize=9)
        axes.set_xticks(list(runs), [f"{rate:g}" for rate in runs])
        axes.minorticks_off()
        axes.tick_params(labelsize=8)
        axes.yaxis.set_inverted(not task.by_accuracy)
    figure.supxlabel("Test score against AdamW's learning rate. Up is better in every panel.")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(PICTURE, dpi=90)


def main() -> None:
    publish(
        __file__,
        "Defaults against an AdamW sweep",
        "Test accuracy, or test loss (lower is better), with the CPU seconds of one run. Scores "
        "are the mean of two seeds, or one seed for models of over a million weights. A lead of "
        "under a point or so may be chance. The seconds come from busy machines of different "
        "speeds, and vary by a factor of two. [The cost of a step](#autoadam) "
        "is timed properly.",
        "AdamW warms up for a tenth of the run. Its rate is picked on validation data from 1 and 3 "
        "times the powers of ten, in a sweep that widens until the best rate has a worse one on "
        "either side. AutoAdam, PolyakAdam and Prodigy run at their defaults, AutoAdam with "
        "`pretrained=True` when fine-tuning. Schedule-Free and Muon take AdamW's best rate and its "
        "warm-up; a sweep of their own could improve them. Muon is torch's, scaled to match AdamW "
        "and run in float32. It takes the hidden 2-D weights of models trained from scratch, and "
        "AdamW takes the rest. All but Schedule-Free follow a cosine schedule.",
        "AutoAdam's rule and constants were chosen on these tasks, with other seeds:",
        scores(TUNED_ON),
        "These played no part in that choice:",
        scores(HELD_OUT),
        "AutoAdam's lead over the same AdamW runs when it gets half their steps, and when it has "
        "no schedule while they keep theirs:",
        variants(),
        "Fine-tuning:",
        fine_tuning(),
        "The tasks:",
        descriptions(),
        summary=headlines(),
    )
    draw()


if __name__ == "__main__":
    main()
