"""Which gradient to believe when the closure edits `.grad` after backward."""

import torch
from torch import Tensor

from ..objective import Layout


def believed_gradient(
    layout: Layout, true: Tensor, edited: Tensor, may_be_clipping: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradient to use, whether it was clipped, and whether it was changed in another way.

    Clipping, by norm or by value, shrinks entries and keeps their signs. It is undone. Any other
    change, such as a mask or an added term, is taken to be the gradient that the user means.
    """
    ratio = edited / true
    tiny = true.abs() <= layout.eps * layout.max_norm(true)  # these may underflow when shrunk
    same = (edited == true) | ~true.isfinite()
    shrunk = same | ((ratio <= 1) & ((ratio > 0) | ((ratio == 0) & tiny)))
    changes, other_changes = layout.total(torch.stack([(~same).sum(), (~shrunk).sum()]))
    other = (other_changes if may_be_clipping else changes) > 0
    return torch.where(other, edited, true), (changes > 0) & ~other, other
