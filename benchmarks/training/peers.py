"""Schedule-Free and Muon, each as a function of its learning rate."""

from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

from benchmarks.training.runs import WARM_UP, Method
from benchmarks.training.tasks import Task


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
