"""How much shorter a step must be in a deep network without normalisation or skip connections.

In such a chain every layer's change reaches the output in full, so the changes add up. Scaling any
one weight matrix W scales the output alike, so <W, G> is the same in all layers (Euler's theorem).
In other networks those products are small or unrelated at the start. A penalty on the weights lines
them up too, but cancels between two gradients, so a difference must show the chain as well.
"""

from torch import Tensor

FREE_DEPTH = 6  # layers, up to which a shallow network's step does no harm
POWER = 1.5  # as in Jelassi et al., "Depth Dependence of muP Learning Rates" (arXiv 2305.07810)
SAMPLES = 6  # gradients; in any one, the common product may be near zero by chance


def damping(products: Tensor) -> Tensor:
    """The factor on a step, from <W, G> as (steps, matrices). Rows that are not finite are ignored.

    It is 1 unless they show a deep chain.
    """
    first = products.index_select(0, products.isfinite().all(1).int().argmax(0, keepdim=True))
    depth = _depth(products).max().minimum(_depth(products - first).max())
    return (FREE_DEPTH / depth.clamp(min=FREE_DEPTH)) ** POWER


def _depth(products: Tensor) -> Tensor:
    """For each row, n if n products are equal, and about 1 if they are unrelated."""
    shares = products / products.abs().amax(1, keepdim=True)  # or a square could overflow
    return (shares.sum(1).square() / shares.square().sum(1)).nan_to_num(nan=0)
