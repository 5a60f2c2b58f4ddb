"""The simplex method at its barest, on a batch of Chvátal's dictionaries in float32.

It has no bounds and no safeguards, so a pivot costs a fraction of one in `two_phase`.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...inputs import as_list

NOISE = 1e-6  # what float32 pivots leave where 0 belongs, among numbers near 1
SMALLEST_PIVOT = 1e-4  # a row with no larger entry is taken to depend on the others
LONG = 8192  # entries from which several vectorised operations beat one that is not


@dataclass
class Dictionary:
    """Minimise costs't subject to t >= 0 and values + edges't >= 0.

    The batch is the last dimension, where it makes every operation a long vectorised loop.

    Attributes:
        table: The edges, one for each nonbasic variable and each followed by its cost. After them
            come the values of the basic variables.
        nonbasic: The numbers of the variables t.
        basic: The numbers of the others.
        nit: The pivots so far.
    """

    table: Tensor
    nonbasic: Tensor
    basic: Tensor
    nit: Tensor

    @property
    def edges(self) -> Tensor:
        return self.table[:-1, :-1]

    @property
    def costs(self) -> Tensor:
        return self.table[:-1, -1]

    @property
    def values(self) -> Tensor:
        return self.table[-1, :-1]

    def dual(self) -> "Dictionary":
        table = self.table.transpose(0, 1).clone(memory_format=torch.contiguous_format)
        table[:-1, :-1].neg_()
        return Dictionary(table, self.basic, self.nonbasic, self.nit)

    def solve(self, max_iter: int, *wanted: str) -> None:
        """Pivot to the optimum. Afterwards only the fields that are `wanted` are of any use."""
        for _ in range(max_iter + 1):
            going = self._step(max_iter)
            if 2 * (left := int(going.sum())) <= len(going):
                break
        if left:  # at most half of the problems, so go on with those alone
            which = going.nonzero()[:, 0]
            columns = {name: which.expand(*v.shape[:-1], -1) for name, v in vars(self).items()}
            part = Dictionary(**{k: v.gather(-1, columns[k]) for k, v in vars(self).items()})
            part.solve(max_iter, *wanted)
            for name in wanted:
                getattr(self, name).scatter_(-1, columns[name], getattr(part, name))

    def make_nonbasic(self, chosen: Tensor, max_iter: int) -> None:
        """Pivot the variables of the mask `chosen` out of the basis, by Gauss-Jordan elimination.

        One that depends on the others stays.
        """
        pending = chosen.gather(0, self.basic)
        available = (~chosen.gather(0, self.nonbasic)).to(self.table.dtype)
        for i in as_list(pending.any(1).nonzero()[:, 0]):
            row = self.table[:, i].clone()
            size, entering = _largest(row[:-1].abs().mul_(available))
            going = pending[i] & (size > SMALLEST_PIVOT) & (self.nit < max_iter)
            available.scatter_add_(0, entering, -going.to(available.dtype))
            edge = _pick(self.table, 0, entering)[0]
            self._pivot(entering, torch.full_like(entering, i), edge, row, going)

    def without(self, chosen: Tensor) -> "Dictionary":
        """The dictionary with the variables `chosen` held at 0, after `make_nonbasic`.

        Their edges are dropped, or zeroed where another problem needs the room.
        """
        live = ~chosen.gather(0, self.nonbasic)
        kept = live.byte().topk(max(int(live.sum(0).max()), 1), 0, sorted=False).indices
        table = _pick(self.table, 0, torch.cat([kept, torch.full_like(kept[:1], len(live))]))
        table[:-1] *= live.gather(0, kept).to(table.dtype)[:, None]
        table[:, :-1] *= (~chosen.gather(0, self.basic)).to(table.dtype)
        return replace(self, table=table, nonbasic=self.nonbasic.gather(0, kept))

    def _step(self, max_iter: int) -> Tensor:
        """Pivot along the steepest edge, and say which problems could."""
        slopes = self.edges.square().sum(1).add_(1).rsqrt_().mul_(self.costs)
        gain, entering = _largest(slopes.neg_())
        edge = _pick(self.table, 0, entering)[0]
        urgency, leaving = _largest((-NOISE - edge[:-1]).div_(self.values.clamp_min(NOISE**2)))
        going = (gain > NOISE) & (urgency > 0) & (self.nit < max_iter)
        self._pivot(entering, leaving, edge, _pick(self.table, 1, leaving)[:, 0], going)
        return going[0]

    def _pivot(
        self, entering: Tensor, leaving: Tensor, edge: Tensor, row: Tensor, going: Tensor
    ) -> None:
        element = edge.gather(0, leaving)
        # With these two entries changed, one outer product also writes the pivot's row and column.
        row.scatter_(0, entering, element - 1).mul_(element.reciprocal().where(going, 0))
        edge.scatter_(0, leaving, element + 1)
        self.table.addcmul_(row[:, None], edge, value=-1)

        change = (self.basic.gather(0, leaving) - self.nonbasic.gather(0, entering)).mul_(going)
        self.nonbasic.scatter_add_(0, entering, change)
        self.basic.scatter_add_(0, leaving, change.neg_())
        self.nit += going


def _largest(scores: Tensor) -> tuple[Tensor, Tensor]:
    """`scores.max(0, keepdim=True)`, which a CPU does not vectorise. May overwrite `scores`."""
    if not scores.is_cpu or scores.numel() < LONG:
        return scores.max(0, keepdim=True)
    largest = scores.amax(0, keepdim=True)
    places = torch.arange(len(scores), dtype=scores.dtype, device=scores.device)[:, None]
    return largest, scores.eq_(largest).mul_(places).amax(0, keepdim=True).long()


def _pick(tensor: Tensor, dim: int, index: Tensor) -> Tensor:
    """The slices along `dim` that `index`, of shape (slices, batch), names for each problem."""
    shape = list(tensor.shape)
    shape[dim] = len(index)
    return tensor.gather(dim, index.unsqueeze(1 - dim).expand(shape))
