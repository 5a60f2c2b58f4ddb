"""The nonlinear regressions of NIST's Statistical Reference Datasets, as torch functions."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, exp

CERTIFIED_DIGITS = 11


def _saturation(b: Tensor, x: Tensor) -> Tensor:
    return b[0] * (1 - exp(-b[1] * x))


def _gauss(b: Tensor, x: Tensor) -> Tensor:
    peaks = b[2] * exp(-(((x - b[3]) / b[4]) ** 2)) + b[5] * exp(-(((x - b[6]) / b[7]) ** 2))
    return b[0] * exp(-b[1] * x) + peaks


def _hahn(b: Tensor, x: Tensor) -> Tensor:
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def _lanczos(b: Tensor, x: Tensor) -> Tensor:
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


MODELS: dict[str, Callable[..., Tensor]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Hahn1": _hahn,
    "Lanczos1": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Roszman1": lambda b, x: b[0] - b[1] * x - torch.atan(b[2] / (x - b[3])) / math.pi,
}


@dataclass(frozen=True)
class Regression:
    """One data set, with its two starts and NIST's certified answer."""

    name: str
    predictors: tuple[Tensor, ...]
    response: Tensor
    starts: tuple[Tensor, Tensor]
    certified: Tensor
    deviations: Tensor
    sum_of_squares: float

    def residuals(self, b: Tensor) -> Tensor:
        """For the parameters along the last dimension of `b`, which may hold a batch."""
        each = b if b.ndim == 1 else b.movedim(-1, 0).unsqueeze(-1)
        return MODELS[self.name](each, *self.predictors) - self.response

    def f(self, b: Tensor) -> Tensor:
        return self.residuals(b).square().sum()


def digits(estimate: Tensor, certified: Tensor) -> float:
    """Correct digits in the worst entry: -log10 of its relative error, from 0 to 11."""
    error = ((estimate.double() - certified) / certified).abs().max()
    return (-error.log10()).nan_to_num(0).clamp(0, CERTIFIED_DIGITS).item() + 0.0  # never -0.0


def load(folder: Path, name: str, dtype: torch.dtype = torch.float64) -> Regression:
    """Read `folder/name.dat`. The data and the starts take `dtype`; the answers stay float64."""
    text = (folder / f"{name}.dat").read_text()

    def columns(lines: list[str]) -> Tensor:
        rows = [[float(word) for word in line.split()] for line in lines if line.strip()]
        return torch.tensor(rows, dtype=torch.float64).T.contiguous()

    first, second, certified, deviations = columns(re.findall(r"^ *b\d+ *=(.*)", text, re.M))
    response, *predictors = columns(text.rpartition("Data:")[2].splitlines()[1:])
    return Regression(
        name=name,
        predictors=tuple(column.to(dtype) for column in predictors),
        response=(response.log() if "log[y]" in text else response).to(dtype),
        starts=(first.to(dtype), second.to(dtype)),
        certified=certified,
        deviations=deviations,
        sum_of_squares=float(re.findall(r"Residual Sum of Squares:(.*)", text)[0]),
    )


def load_all(folder: Path, dtype: torch.dtype = torch.float64) -> list[Regression]:
    return [load(folder, name, dtype) for name in MODELS]
