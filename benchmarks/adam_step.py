"""The cost of one step of the Adam variants on 11 million parameters, against fused AdamW."""

from collections.abc import Callable
from functools import partial

import torch
from torch.optim import AdamW
from torchvision.models import resnet18

from benchmarks.harness import Headline, publish, race, table
from torchopt_ext import PolyakAdam, SingleBetaAdam

PEER = "`AdamW(fused=True)`"
BARE, CHECKED = "`SingleBetaAdam`, bare `step()`", "`SingleBetaAdam` with a closure"
# name: (optimizer, whether `step` gets a closure)
CASES = {
    PEER: (partial(AdamW, fused=True), True),
    BARE: (SingleBetaAdam, False),
    CHECKED: (SingleBetaAdam, True),
    "`PolyakAdam`": (PolyakAdam, True),
    "`AdamW`, default path": (AdamW, True),
}


def stepper(build: Callable[..., torch.optim.Optimizer], closed: bool) -> Callable[[], object]:
    params, loss = list(resnet18().parameters()), torch.tensor(1.0)
    for param in params:
        param.grad = torch.randn_like(param)
    step = partial(build(params, weight_decay=0.01).step, (lambda: loss) if closed else None)
    step()  # makes the state
    return step


def main() -> None:
    seconds = race({name: stepper(*case) for name, case in CASES.items()}, rounds=60)
    ratios = {name: value / seconds[PEER] for name, value in seconds.items()}
    rows = [[name, f"{1e3 * seconds[name]:.1f}", f"{ratios[name]:.2f}"] for name in CASES]
    publish(
        __file__,
        "The cost of an Adam step",
        "The time of `step` alone, on the 11.7 million float32 parameters of a ResNet-18 with "
        "weight decay. Each figure is the median of 60 rounds in which the optimizers take turns. "
        "The closure only returns a ready loss. Given a closure, `SingleBetaAdam` reads the "
        "gradients once more to check for NaN, which `AdamW` does not. `PolyakAdam` also takes "
        f"the norms of the gradients and the weights. Threads: {torch.get_num_threads()}.",
        table(["Optimizer", "ms", "Ratio"], rows),
        summary=[
            Headline(
                "One `SingleBetaAdam` step with a closure",
                PEER,
                f"{ratios[CHECKED]:.2f} times its time",
                f"Ours also checks the gradients for NaN. Without that, {ratios[BARE]:.2f} times",
            )
        ],
    )


if __name__ == "__main__":
    main()
