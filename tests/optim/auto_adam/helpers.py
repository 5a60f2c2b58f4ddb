import math

import torch
import torch.nn.functional as F
from torch import nn

from torchopt_ext import AutoAdam

DOUBLE = torch.float64


def feed(weights, grads, **options):
    """Copies of `weights` after a step for each entry of `grads`, and their optimizer."""
    params = [nn.Parameter(weight.clone()) for weight in weights]
    optimizer = AutoAdam(params, **options)
    for each in grads:
        for param, grad in zip(params, each, strict=True):
            param.grad = grad
        optimizer.step()
    return [param.detach() for param in params], optimizer


def noise(weights, steps):
    return [[torch.randn_like(weight) for weight in weights] for _ in range(steps)]


def rms(tensor):
    return tensor.square().mean().sqrt().item()


def regression(dtype=torch.float32):
    """A small network, and its loss on a function that it can learn."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 2)).to(dtype)
    x = torch.randn(64, 4)
    y = torch.stack([x[:, 0].sin(), x[:, 1] - x[:, 2] / 2], 1)
    return model, lambda rows=slice(None): F.mse_loss(model(x[rows].to(dtype)).float(), y[rows])


def descend(optimizer, loss, steps, cosine=False):
    peaks = [group["lr"] for group in optimizer.param_groups]
    for step in range(steps):
        for group, peak in zip(optimizer.param_groups, peaks, strict=True):
            group["lr"] = peak * (1 + math.cos(math.pi * step / steps)) / 2 if cosine else peak
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    return loss().item()


def trained_matrix(rows, columns):
    """Random, plus the low-rank part that training leaves."""
    return 0.1 * (torch.randn(rows, columns) + torch.randn(rows, 3) @ torch.randn(3, columns) / 3)
