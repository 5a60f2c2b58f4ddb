"""The one form that every method solves, and the one form that it answers in."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..result import Status
from ..solve.batch.derivative import carries_derivative
from ..solve.batch.loop import Rows
from ..solve.batch.products import matmul


def times(A: Tensor, x: Tensor) -> Tensor:
    """A x for each matrix and vector of a batch. Unlike `products.times`, it never copies A."""
    return matmul(x.unsqueeze(-2), A.mT).squeeze(-2)  # on a CPU, twice as fast as A @ x


def dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(-1)


def finite(values: Tensor) -> Tensor:
    """`values` with 0 in place of the infinities."""
    return values.nan_to_num(nan=torch.nan, posinf=0.0, neginf=0.0)


@dataclass
class SharedRows(Rows):
    """Rows that are never written in place, so that selections and fields may share memory."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, which: Tensor) -> Self:
        """The problems at the increasing indices `which`; not a copy if that is all of them."""
        return self if len(which) == len(self) else self.select(which)

    def __setitem__(self, which: Tensor, part: Self) -> None:
        for name, values in vars(part).items():
            setattr(self, name, getattr(self, name).index_copy(0, which, values))

    def where(self, chosen: Tensor, other: Self) -> Self:
        """These problems where `chosen`, and those of `other` elsewhere."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(a.where(chosen.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))

    def split(self, size: int) -> list[Self]:
        """Views of about equal numbers of problems, at most `size` each."""
        pieces = (v.tensor_split(-(-len(self) // size)) for v in vars(self).values())
        return [type(self)(*fields) for fields in zip(*pieces, strict=True)]

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(*(torch.cat([getattr(part, name) for part in parts]) for name in vars(parts[0])))


@dataclass
class LinearProgram(SharedRows):
    """Minimise c'x subject to lower <= (x, Ax) <= upper.

    The values of the m rows count as variables too, after the n of x. So an inequality, an
    equality and a bound are all one thing: a variable with limits, which may be infinite or equal.
    """

    c: Tensor
    A: Tensor
    lower: Tensor
    upper: Tensor

    @property
    def m(self) -> int:
        return self.A.shape[1]

    @property
    def n(self) -> int:
        return self.A.shape[2]

    @property
    def is_tracked(self) -> bool:
        return any(map(carries_derivative, vars(self).values()))

    def defer(self) -> bool:
        """For `iterate`. The driver cuts the chunks, and sets no problem aside."""
        return False

    def values(self, x: Tensor) -> Tensor:
        """All n + m variables at the point x."""
        return torch.cat([x, times(self.A, x)], 1)

    def multipliers(self, y: Tensor) -> Tensor:
        """The reduced costs c - A'y, then y. One above 0 presses on a lower limit."""
        return torch.cat([self.c - times(self.A.mT, y), y], 1)

    def clamp(self, x: Tensor) -> Tensor:
        """The point nearest x within its own bounds."""
        return x.clamp(self.lower[:, : self.n], self.upper[:, : self.n])

    def without_costs(self) -> "LinearProgram":
        return LinearProgram(torch.zeros_like(self.c), self.A, self.lower, self.upper)

    def widened(self, share: float) -> "LinearProgram":
        """The problem with each row's limits moved outwards by `share` of their size."""
        is_row = torch.arange(self.n + self.m, device=self.c.device) >= self.n
        down, up = (share * is_row * finite(limit).abs() for limit in (self.lower, self.upper))
        return LinearProgram(self.c, self.A, self.lower - down, self.upper + up)

    def recession_cone(self) -> "LinearProgram":
        """The problem whose points are the directions in which this one never meets a limit."""
        lower, upper = (limit.where(limit.isinf(), 0) for limit in (self.lower, self.upper))
        return LinearProgram(self.c, self.A, lower, upper)


@dataclass
class Answer(SharedRows):
    """What a method claims. It counts for nothing until `certify` has passed it.

    Attributes:
        x: The optimum, the point that the ray starts from, or wherever the method stopped.
        y: The rows' dual values, or the Farkas certificate of an infeasible problem.
        ray: The direction in which an unbounded problem improves.
        basic: Which m of the n + m variables the simplex method would go on from as its basis.
        values: The values that it would give the other n.
    """

    status: Tensor
    x: Tensor
    y: Tensor
    ray: Tensor
    basic: Tensor
    values: Tensor
    nit: Tensor

    @classmethod
    def start(cls, problem: LinearProgram) -> "Answer":
        """No status yet, at the point nearest the origin, with the rows as the basis."""
        zero = torch.zeros_like(problem.c)
        nit = zero.new_zeros(len(problem), dtype=torch.long)
        basic = torch.ones_like(problem.lower, dtype=torch.bool)
        basic[:, : problem.n] = False
        y = zero.new_zeros(len(problem), problem.m)
        values = torch.zeros_like(problem.lower)
        return cls(nit + Status.RUNNING, problem.clamp(zero), y, zero, basic, values, nit)
