"""The condensed simplex tableau of a batch, and the pivot that changes it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..problem import LinearProgram, SharedRows, times
from .basis import Basis, take_rows


@dataclass
class Tableau(SharedRows):
    """The m basic variables as linear functions of the n nonbasic ones.

    Attributes:
        edges: `edges[:, j]` is the change of the basic variables for a unit of nonbasic variable j:
            the textbook's column, stored as a row because it is read far more often.
        order: The variables' numbers, the n nonbasic ones first. The other fields follow it.
        position: The values of the nonbasic variables. Each is at a limit, except that one may
            start between its limits, as a free variable must.
    """

    edges: Tensor
    order: Tensor
    position: Tensor
    lower: Tensor
    upper: Tensor
    costs: Tensor

    @classmethod
    def at(cls, problem: LinearProgram, basic: Tensor, values: Tensor) -> "Tableau":
        """The tableau of the basis `basic`, with the nonbasic variables at `values`."""
        n = problem.n
        order = basic.byte().argsort(dim=1, stable=True)
        rates = problem.A
        if basic[:, :n].any():
            rates = Basis(problem, basic).rates(order[:, n:], order[:, :n])
        costs = torch.nn.functional.pad(problem.c, (0, problem.m))
        values = values.clamp(problem.lower, problem.upper)
        return cls(
            rates.mT.clone(memory_format=torch.contiguous_format),
            order,
            values.gather(1, order[:, :n]),
            *(field.gather(1, order) for field in (problem.lower, problem.upper, costs)),
        )

    @property
    def n(self) -> int:
        return self.edges.shape[1]

    def basic_values(self) -> Tensor:
        return times(self.edges.mT, self.position)

    def edge(self, entering: Tensor) -> Tensor:
        return take_rows(self.edges, entering)[:, 0]

    def pivot(self, entering: Tensor, leaving: Tensor, edge: Tensor, where: Tensor) -> None:
        """Exchange nonbasic variable `entering` with basic variable `leaving`, `where` asked."""
        along_row = leaving[:, :, None].expand(-1, self.n, 1)
        row = self.edges.gather(2, along_row)
        element = edge.gather(1, leaving).where(where, 1)
        new_edge = (edge / element).scatter_(1, leaving, 1 / element)
        # With the pivot row cleared, one outer product both eliminates and writes the new row.
        self.edges.scatter_(2, along_row, 0)
        factors = (new_edge * -where.to(edge.dtype)).scatter_(
            1, leaving, (-1 / element).where(where, 1)
        )
        self.edges.addcmul_(row, factors[:, None, :])
        along_edge = entering[:, :, None].expand(-1, 1, edge.shape[1])
        self.edges.scatter_(1, along_edge, new_edge.where(where, edge)[:, None, :])

        partner = (leaving + self.n).where(where, entering)
        pair, swapped = torch.cat([entering, partner], 1), torch.cat([partner, entering], 1)
        for field in (self.order, self.lower, self.upper, self.costs):
            field.scatter_(1, swapped, field.gather(1, pair))
