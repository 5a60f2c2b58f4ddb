"""Deciding whether autograd's Hessian can be used, or differences must take its place."""

import warnings
from collections.abc import Callable

import torch

from .. import distributed
from .base import HessianOperator, Objective
from .differences import DifferenceHessian
from .graph import GradientGraph, no_second_derivative
from .hessian import Hessian

_MARGIN = 10  # an error must be this many times the uncertainty of the differences that show it
_HARMLESS = 1e-3  # a smaller relative error costs Newton's method less than differences would


class HessianCheck:
    """Tests autograd's Hessian for one optimizer, and remembers a failure for good.

    A graph with a new kind of node gets one trial product, since that node may have no second
    derivative. A custom `autograd.Function` may also give a wrong one without any error, if its
    backward uses an intermediate result of its forward. Only a difference of gradients shows that,
    and not at every point, so the 1st, 2nd, 4th, 8th, ... such Hessian is compared with one.

    Attributes:
        second_order: Whether the method needs a Hessian. One that can do without is spared the
            tests, and gets an error where autograd plainly has none.
        failed: Whether differences have taken over. Evaluations then need keep no graph.
    """

    def __init__(self, second_order: bool) -> None:
        self.second_order, self.failed = second_order, False
        self._known_nodes: set[str] = set()
        self._custom_hessians = 0

    def hessian(
        self,
        objective: Objective,
        by_autograd: Callable[[], Hessian],
        groups: distributed.Groups = (),
    ) -> HessianOperator:
        """The Hessian at the accepted point. All ranks in `groups` make the same choice."""

        def on_any_rank(flag: object) -> bool:
            if not groups:
                return bool(flag)
            votes = torch.full((), float(bool(flag)), device=objective.layout.device)
            return bool(distributed.sum_(votes, groups))

        hessian = None if self.failed else by_autograd()
        if hessian is None or self.failed:  # its backward may have failed just now
            return DifferenceHessian(objective)
        graph = hessian.graph
        if graph.opaque and not self.second_order:
            raise no_second_derivative(graph.opaque[0])
        if not (self.second_order and on_any_rank(self._is_due(graph))):
            return hessian
        obstacle = hessian.obstacle()
        if on_any_rank(obstacle):
            self.fail(obstacle or "an operation on another rank has no second derivative")
            return DifferenceHessian(objective)
        self._known_nodes |= graph.nodes
        if not on_any_rank(graph.custom):
            return hessian
        names = " or ".join(sorted(graph.custom)) or "an operation on another rank"
        product = hessian(DifferenceHessian.probe(objective))
        del hessian, graph  # the parameters are about to move
        differences = DifferenceHessian(objective)
        error = differences.relative_gap(product, differences.sample)
        if not max(_MARGIN * differences.uncertainty, _HARMLESS) < error:
            hessian = by_autograd()
            return DifferenceHessian(objective) if self.failed else hessian
        self.fail(f"its result is off by {error:.1%}, probably through {names}")
        return differences

    def fail(self, reason: str) -> None:
        """Go over to differences, and warn."""
        self.failed = True
        warnings.warn(
            f"Autograd cannot give the Hessian of this loss: {reason}. Finite differences of the "
            "gradient are used instead. They take two evaluations for each Hessian-vector product, "
            "and are rough in half precision or with kinks such as ReLU's. LBFGS needs no Hessian.",
            stacklevel=2,
        )

    def _is_due(self, graph: GradientGraph) -> bool:
        self._custom_hessians += bool(graph.custom)
        doubled = bool(graph.custom) and self._custom_hessians.bit_count() == 1
        return doubled or bool(graph.opaque) or not graph.nodes <= self._known_nodes
