"""What a line search adds to a training step, and whether memory grows."""

import gc
import time
from collections.abc import Callable
from statistics import median

import torch
from torch import nn

from benchmarks.harness import publish, table
from torchopt_ext import LineSearchGD

STEPS, ROUNDS = 50, 60


class Training:
    """Steps on random batches, with the closure's calls and the seconds of each."""

    def __init__(self, make: Callable[..., torch.optim.Optimizer]) -> None:
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))
        self.optimizer = make(self.model.parameters())
        self.inputs = torch.randn(STEPS, 128, 784)
        self.calls: list[int] = []
        self.seconds: list[float] = []

    def run(self) -> None:
        for x, y in zip(self.inputs, torch.randint(10, (STEPS, 128)), strict=True):

            def closure(x: torch.Tensor = x, y: torch.Tensor = y) -> torch.Tensor:
                self.calls[-1] += 1
                self.optimizer.zero_grad()
                loss = nn.functional.cross_entropy(self.model(x), y)
                loss.backward()
                return loss

            self.calls.append(0)
            start = time.perf_counter()
            self.optimizer.step(closure)
            self.seconds.append(time.perf_counter() - start)

    def typical(self, calls: int) -> float:
        return median(s for s, made in zip(self.seconds, self.calls, strict=True) if made == calls)


def live_tensor_bytes() -> int:
    gc.collect()
    tensors = [found for found in gc.get_objects() if issubclass(type(found), torch.Tensor)]
    storages = {t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors}
    return sum(storages.values())


def main() -> None:
    sgd, ours = Training(lambda params: torch.optim.SGD(params, lr=0.01)), Training(LineSearchGD)
    sgd.run(), ours.run()
    before = live_tensor_bytes()
    for _ in range(ROUNDS):
        sgd.run(), ours.run()
    growth = live_tensor_bytes() - before
    seconds = sgd.typical(calls=1), ours.typical(calls=2)
    ratio = seconds[1] / seconds[0]
    publish(
        __file__,
        "Cost of a line-search step",
        "The 784-128-10 MLP at batch 128 in float32, with the closure from torch's documentation. "
        f"The median step of {ROUNDS} interleaved rounds of {STEPS}; for `LineSearchGD`, among "
        "those that accept their first trial. Such a step adds a forward pass, a few passes over "
        "the parameters, and a fixed cost in Python that matters less on a larger model.",
        table(
            ["`torch.optim.SGD`", "`LineSearchGD`", "Ratio"],
            [[*(f"{s * 1e3:.2f} ms" for s in seconds), f"{ratio:.2f}"]],
        ),
        f"Over those {ROUNDS * STEPS:,} steps, live tensors grew by {growth} bytes.",
    )


if __name__ == "__main__":
    main()
