"""Training a physics-informed network for a given CPU time, with BFGS or one of its rivals."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchopt_ext import BFGS, LBFGS
from torchopt_ext.recipes.pinn import PINN


class Contender(NamedTuple):
    make: Callable[..., Optimizer]
    loss_scale: float = 1.0


class Progress(NamedTuple):
    seconds: float
    iterations: int
    error: float


_torch_lbfgs = partial(
    torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
)
OURS, RESCALED = "`BFGS`", "torch's LBFGS, loss times 1e10"
CONTENDERS = {
    OURS: Contender(BFGS),
    "`LBFGS`": Contender(LBFGS),
    "torch's LBFGS": Contender(_torch_lbfgs),
    RESCALED: Contender(_torch_lbfgs, loss_scale=1e10),
}


def step(model: PINN, optimizer: Optimizer, x: Tensor, loss_scale: float = 1.0) -> None:
    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = loss_scale * model.residual(x)[0].square().mean()
        loss.backward()
        return loss

    optimizer.step(closure)


def after_adam(make_model: Callable[[], PINN], seed: int) -> PINN:
    torch.manual_seed(seed)
    model = make_model().double()
    adam = torch.optim.Adam(model.parameters(), lr=model.adam_lr)
    for epoch in range(model.adam_epochs):
        x = model.collocation_points(epoch)
        for _ in range(model.steps_per_epoch):
            step(model, adam, x)
    return model


class Training:
    """A run that can stop and go on. `history` has an entry for each epoch."""

    def __init__(self, model: PINN, contender: Contender) -> None:
        self.model, self.loss_scale = model, contender.loss_scale
        self.optimizer = contender.make(model.parameters())
        self.history: list[Progress] = []
        self.points = torch.empty(0)
        ((self.grid,),) = model.test_dataloader()
        self.exact = model.exact_solution(self.grid)

    @property
    def seconds(self) -> float:
        return self.history[-1].seconds if self.history else 0.0

    def until(self, seconds: float) -> Progress:
        """Train until so much CPU time is spent in all. Scoring is not timed."""
        while self.seconds < seconds:
            spent = self._epoch(seconds)
            with torch.no_grad():
                error = (self.model(self.grid) - self.exact).norm() / self.exact.norm()
            self.history.append(Progress(spent, self._state()["n_iter"], error.item()))
        return self.history[-1]

    def state_dict(self) -> dict[str, Any]:
        return {
            "model": self.model.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "history": [tuple(progress) for progress in self.history],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["model"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.history = [Progress(*progress) for progress in state["history"]]

    def _epoch(self, seconds: float) -> float:
        began = time.process_time() - self.seconds
        x = self.model.collocation_points(self.model.adam_epochs + len(self.history))
        redrawn = bool(self.history) and not torch.equal(x, self.points.to(x))
        if redrawn and isinstance(self.optimizer, torch.optim.LBFGS):
            self._state()["t"] = 0.0  # it then skips the pair that spans two sets of points
        self.points = x
        for _ in range(self.model.steps_per_epoch):
            step(self.model, self.optimizer, x, self.loss_scale)
            if (spent := time.process_time() - began) >= seconds:
                break
        return spent

    def _state(self) -> dict[str, Any]:
        return self.optimizer.state[next(self.model.parameters())]
