"""The optimizers under contract. A new one joins every test with one line in `TABLE`."""

from dataclasses import dataclass, field

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict

import torchopt_ext as ext

DEVICE = torch.device("cpu")  # of `network` and `batch`; `pytest --device` sets it


@dataclass(frozen=True)
class Row:
    cls: type
    order: int  # of the derivatives that it searches with; 0 if it calls the closure only once
    options: dict = field(default_factory=dict)

    def __call__(self, params, **options):
        return self.cls(params, **self.options | options)

    @property
    def name(self):
        return self.cls.__name__


TABLE = [
    Row(ext.LineSearchGD, 1),
    Row(ext.NonlinearCG, 1),
    Row(ext.LBFGS, 1, {"max_iter": 3, "history_size": 4}),
    Row(ext.BFGS, 1, {"max_iter": 3}),
    Row(ext.Newton, 2),
    Row(ext.NewtonCG, 2, {"history_size": 4}),
    Row(ext.SingleBetaAdam, 0, {"lr": 0.01}),
    Row(ext.PolyakAdam, 0),
    Row(ext.AutoAdam, 0),
]


def among(rows):
    return pytest.mark.parametrize("row", rows, ids=lambda row: row.name)


def over(*orders):
    return among([row for row in TABLE if row.order in orders])


every, searching, second_order, single_call = over(0, 1, 2), over(1, 2), over(2), over(0)


def network(*middle, dtype=torch.float64):
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(3, 5), *middle, nn.Tanh(), nn.Linear(5, 2)).to(DEVICE, dtype)


def batch(index=0, size=16, dtype=torch.float64):
    generator = torch.Generator().manual_seed(index)
    x = torch.randn(size, 3, generator=generator, dtype=dtype, device="cpu")
    return x.to(DEVICE), torch.stack([x.sum(1).sin(), x.prod(1)], dim=1).to(DEVICE)


def error(model, x, y):
    return (model(x) - y).square().mean()


def ordinary(optimizer, loss):
    """The closure from torch's documentation."""

    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


def train(model, optimizer, steps=range(3), closure=ordinary, loss=error, dtype=torch.float64):
    like = next(model.parameters())
    for index in steps:
        x, y = (part.to(like.device, like.dtype) for part in batch(index, dtype=dtype))
        optimizer.step(closure(optimizer, lambda x=x, y=y: loss(model, x, y)))
    return flat(model.parameters())


_REFERENCES = {}


def reference(row, steps=3, **options):
    """The parameters after a plain run, which is made once: the stand-in device is slow."""
    key = repr((row, steps, options, torch.empty(0).device))  # each device draws its own weights
    if key not in _REFERENCES:
        model = network()
        _REFERENCES[key] = train(model, row(model.parameters(), **options), range(steps))
    return _REFERENCES[key].clone()


def checkpoint_of(model, optimizer):
    weights, state = get_state_dict(model, optimizer)
    return {"model_state_dict": weights, "optim_state_dict": state}


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0, check_device=False)


def assert_close(actual, expected, tolerance=1e-7):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance, check_device=False)
