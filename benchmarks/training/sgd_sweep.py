"""LineSearchGD at its defaults, against SGD at its best learning rate."""

from typing import Any

import torch
from torch import nn

from benchmarks.harness import publish, table
from benchmarks.training.runs import SEEDS, Method, result, sweep
from benchmarks.training.tasks import REFERENCE, STANDARDISED, Task
from torchopt_ext import LineSearchGD

OURS = Method("LineSearchGD", lambda model, _: LineSearchGD(model.parameters()))
# Each task, with the rate at which SGD's sweep starts.
CHOSEN_ON = dict.fromkeys([*REFERENCE, *STANDARDISED], 0.3) | {"ResNet-18": 0.03}
HELD_OUT = {"CNN": 0.1, "MLP-Mixer": 0.3}


def sgd(rate: float) -> Method:
    def build(model: nn.Module, _: Task) -> Any:
        return torch.optim.SGD(model.parameters(), rate)

    return Method(f"SGD {rate:g}", build, warm_up=True)


def main() -> None:
    rows = []
    for name, start in (CHOSEN_ON | HELD_OUT).items():
        ours, (rate, tried) = result(name, OURS), sweep(name, sgd, start)
        rows.append(
            [
                name + " (held out)" * (name in HELD_OUT),
                f"{tried[rate].test:.2f}% at {rate:g}",
                f"{ours.test:.2f}%",
                f"{ours.calls:.2f}",
            ]
        )
    publish(
        __file__,
        "LineSearchGD against an SGD sweep",
        f"Test accuracy on a cosine schedule, as the mean of {len(SEEDS)} seeds (ResNet-18: 1). "
        "SGD has a warm-up and no momentum, and its rate is swept as above.",
        table(["Task", "Best SGD", "LineSearchGD", "Calls a step"], rows),
    )


if __name__ == "__main__":
    main()
