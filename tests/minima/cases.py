"""Problems that invite a false success or a false failure, with the status that each must get.

Every minimiser runs this one table. A case is written for x of shape (..., n), so that it serves
a batch too. Most are sums of squares, which `least_squares` can take.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchopt_ext import Status


@dataclass(frozen=True)
class Case:
    """`minimum` is the loss at the answer. `interval` is for the minimiser of one variable."""

    start: tuple[float, ...]
    residuals: Callable[[Tensor], Tensor] | None = None
    function: Callable[[Tensor], Tensor] | None = None
    status: Status = Status.CONVERGED
    minimum: float = 0.0
    lower: float | None = None
    interval: tuple[float, float] | None = None
    dtype: torch.dtype = torch.float64

    def x0(self):
        return torch.tensor(self.start, dtype=self.dtype)

    def loss(self, x):
        return self.function(x) if self.function else self.residuals(x).square().sum(-1)


def by_name(f):
    """Residuals from a function of the separate variables that returns a list."""
    return lambda x: torch.stack(f(*x.unbind(-1)), -1)


@by_name
def powell_singular(a, b, c, d):
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def decay_of_negative_height(p):
    """The data want a negative height, so it ends on its bound and the rate has no effect."""
    t = torch.arange(4).to(p)
    return p[..., :1] * (-p[..., 1:] * t).exp() + 0.5


def peak_of_fixed_width(p):
    t = torch.linspace(400, 700, 100).to(p)
    peak = p[..., :1] * (-(((t - p[..., 1:]) / 5) ** 2)).exp()
    return peak - (-(((t - 620) / 10) ** 2)).exp()


def distances(p):
    """To (3, 4), from three beacons. The norm has no gradient at the first, which is the start."""
    beacons = p.new_tensor([[0, 0], [3, 0], [0, 4]])
    return (p[..., None, :] - beacons).square().sum(-1).sqrt() - p.new_tensor([5, 4, 3])


def poisson(p):
    """Two yields from three counts, which (1000, 9000) explains exactly. Its minimum is 0."""
    shapes = p.new_tensor([[0.1, 0.8, 0.1], [0.3, 0.4, 0.3]])
    counts, means = p.new_tensor([2800, 4400, 2800]), p @ shapes
    return (means - counts * means.log()).sum(-1) - (counts - counts * counts.log()).sum()


def separable_logistic(w):
    margins = w.new_tensor([[1, 0.5], [2, -1], [0.5, 1], [1.5, 2]])
    return softplus(-w @ margins.T).mean(-1)


def hidden_variable(x):
    return torch.stack([x[..., 0] - 1, x[..., 1].detach() - 0.7], -1)


CASES = {
    "Rosenbrock": Case((-1.2, 1), by_name(lambda x, y: [10 * (y - x**2), 1 - x])),
    "quartic": Case((3,), torch.square, interval=(-1, 3)),
    "far quartic": Case((0,), lambda x: (x / 1000 - 5) ** 2, interval=(0, 7000)),
    "Powell singular": Case((3, -1, 0, 1), powell_singular),
    "hinge": Case((3,), lambda x: (x - 1).relu(), interval=(-2, 3)),
    "start on a hinge's floor": Case((-50,), torch.relu, interval=(-50, 1)),
    "hinge across a valley": Case((3, 1), by_name(lambda x, y: [(x + y - 1).relu(), x - y])),
    "dead zone": Case((3, -4), lambda x: (x.abs() - 1).relu()),
    "unused variable": Case((0.5, 2), lambda x: x[..., :1] - 1),
    "redundant product": Case((1, 3), by_name(lambda a, b: [a * b - 2])),
    "ring": Case((0.5, 2), by_name(lambda x, y: [x**2 + y**2 - 1])),
    "factor of zero": Case((0, 2), by_name(lambda x, y: [x * y])),
    "minimum on a bound": Case((3,), lambda x: x + 1, minimum=1, lower=0, interval=(0, 3)),
    "height on a bound": Case((1, 1), decay_of_negative_height, minimum=1, lower=0),
    "start on a maximum": Case((0,), lambda x: x**2 - 1, interval=(-2, 2)),
    "start on a saddle": Case((0, 1), by_name(lambda x, y: [x**2 - 1, y])),
    "start where a norm has no gradient": Case((0, 0), distances),
    "float32 likelihood": Case((1, 1), function=poisson, lower=0, dtype=torch.float32),
    "exponential tail": Case((0,), lambda x: (-x).exp(), status=Status.SINGULAR),
    "algebraic tail": Case((1,), torch.reciprocal, status=Status.SINGULAR),
    "saturated sigmoid": Case((0,), lambda x: 1 - x.sigmoid(), status=Status.SINGULAR),
    "tail beside a bowl": Case(
        (0, 0), by_name(lambda x, y: [(-x).exp(), y - 1]), status=Status.SINGULAR
    ),
    "separable logistic": Case((0, 0), function=separable_logistic, status=Status.SINGULAR),
    "underflowed plateau": Case((50,), lambda x: 1 - (-x * x).exp(), status=Status.SINGULAR),
    "peak that misses the data": Case(
        (1, 420), peak_of_fixed_width, status=Status.SINGULAR, dtype=torch.float32
    ),
    "variable hidden from autograd": Case(
        (0, 0), hidden_variable, status=Status.LINE_SEARCH_FAILED
    ),
    "start outside the domain": Case((-1,), torch.log, status=Status.NOT_FINITE, interval=(-3, -1)),
    "plane": Case(
        (0,), function=lambda x: x.sum(-1), status=Status.UNBOUNDED, interval=(-math.inf, 0)
    ),
}
