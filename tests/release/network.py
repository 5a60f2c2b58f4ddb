"""A small network with each kind of parameter, and the runs on it that a release stores."""

import torch
from torch import nn

import torchopt_ext as ext

# The optimizer, its options, and the model's dtype.
RUNS = {
    "AutoAdam": ("AutoAdam", {"pretrained": False, "block_size": 4}, torch.float32),
    "AutoAdam-pretrained": ("AutoAdam", {"pretrained": True, "weight_decay": 0.01}, torch.float32),
    "AutoAdam-bfloat16": ("AutoAdam", {}, torch.bfloat16),
    "PolyakAdam": ("PolyakAdam", {}, torch.float32),
    "SingleBetaAdam-bfloat16": ("SingleBetaAdam", {"lr": 0.01}, torch.bfloat16),
    "LineSearchGD": ("LineSearchGD", {}, torch.float32),
    "BFGS": ("BFGS", {"max_iter": 1}, torch.float32),
}
SAVED_AT, FURTHER = 47, 25  # steps; AutoAdam refreshes its bases within both stretches


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(6, 3)
        self.convolution = nn.Conv2d(1, 2, 2)
        self.experts = nn.Parameter(torch.randn(2, 4, 4) / 2)
        self.hidden, self.head = nn.Linear(8, 4), nn.Linear(4, 1)
        self.unused = nn.Parameter(torch.ones(2))

    def forward(self, tokens):
        x = self.convolution(self.table(tokens)[:, None]).tanh().flatten(2)
        x = torch.einsum("bei,eoi->beo", x, self.experts).tanh().flatten(1)
        return self.head(self.hidden(x).tanh()).float().flatten()


TOKENS = torch.cartesian_prod(*[torch.arange(6)] * 3)
TARGETS = (TOKENS.float() @ torch.tensor([0.7, -0.4, 0.2])).sin()


def build(run):
    name, options, dtype = RUNS[run]
    torch.manual_seed(0)
    model = Network().to(dtype)
    return model, getattr(ext, name)(model.parameters(), **options)


def loss_of(model, rows=slice(None)):
    return (model(TOKENS[rows]) - TARGETS[rows]).square().mean()


def train(model, optimizer, steps):
    """The loss on all the data after each of `steps`, a range. BFGS gets the full batch."""
    losses = []
    for step in steps:
        rows = slice(None) if isinstance(optimizer, ext.BFGS) else slice(step % 5, None, 5)
        optimizer.step(lambda: loss_of(model, rows))  # noqa: B023
        losses.append(loss_of(model).item())
    return losses
