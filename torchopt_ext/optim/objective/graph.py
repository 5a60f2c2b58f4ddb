"""A backward pass that keeps the gradient's graph, and notes whether that graph can be trusted."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.autograd.graph import Node, get_gradient_edge

from ... import torch_compat
from ...torch_compat import leaf_of
from .trial_errors import UnsupportedClosure

_UNTRUSTED = {
    torch_compat.REENTRANT_CHECKPOINT_NODE: "reentrant checkpointing. Pass use_reentrant=False",
    torch_compat.COMPILED_NODE: "a graph compiled outside the closure. Run it in the closure",
}


def no_second_derivative(cause_and_remedy: str) -> UnsupportedClosure:
    return UnsupportedClosure(
        f"No second derivative can be had through {cause_and_remedy}, or use LBFGS, which needs "
        "only gradients."
    )


@dataclass
class GradientGraph:
    """What the backward passes of one evaluation leave for a second derivative.

    Attributes:
        gradients: Each leaf's gradient, with its graph.
        nodes: The names of the loss's autograd nodes.
        custom: Those of them whose backward is not torch's own.
        opaque: Those of them whose backward left no graph.
        bytes: The size of the forward's intermediate results.
        unfinished: Whether a backward has begun and not ended, as after an error in it.
    """

    gradients: dict[Tensor, Tensor | None] = field(default_factory=dict)
    nodes: set[str] = field(default_factory=set)
    custom: set[str] = field(default_factory=set)
    opaque: list[str] = field(default_factory=list)
    bytes: int = 0
    unfinished: bool = False


@dataclass
class Backward:
    """One call of `backward`, as the closure made it."""

    roots: Sequence[Tensor]
    weights: Sequence[Tensor | None]
    retain_graph: bool | None = None
    create_graph: bool = False
    inputs: Sequence[Tensor] | None = None

    @cached_property
    def nodes(self) -> set[Node]:
        nodes = {get_gradient_edge(root).node for root in self.roots if root.requires_grad}
        pending = list(nodes)
        while pending:
            for parent, _ in pending.pop().next_functions:
                if parent is not None and parent not in nodes:
                    nodes.add(parent)
                    pending.append(parent)
        return nodes

    def value(self) -> Tensor:
        """The number that is differentiated."""
        pairs = zip(self.roots, self.weights, strict=True)
        parts = [(root if weight is None else root * weight).sum().real for root, weight in pairs]
        return torch.stack(parts).sum()

    def run(self) -> None:
        torch.autograd.backward(
            self.roots, self.weights, self.retain_graph, self.create_graph, inputs=self.inputs
        )

    def run_keeping_graph(self, graph: GradientGraph) -> None:
        """Run with `create_graph`, adding each leaf's differentiable gradient to `graph`.

        `.grad` gets a detached copy, so DDP, clipping and hooks see an ordinary backward.
        """

        def keep(leaf: Tensor, given: tuple[Tensor | None]) -> tuple[Tensor] | None:
            if (gradient := given[0]) is None:
                return None
            kept = graph.gradients.get(leaf)
            graph.gradients[leaf] = gradient if kept is None else kept + gradient
            return (gradient.detach().clone(),)

        with self._checked(graph) as weights, ExitStack() as stack:
            stack.enter_context(torch_compat.ignoring(torch_compat.CREATE_GRAPH_WARNING))
            # On the nodes, since a tensor's own hooks stop firing after `torch.utils.swap_tensors`.
            for node in self.nodes:
                if (leaf := leaf_of(node)) is not None:
                    stack.enter_context(node.register_prehook(partial(keep, leaf)))
            torch.autograd.backward(self.roots, weights, create_graph=True, inputs=self.inputs)

    def differentiate(self, params: Sequence[Tensor], graph: GradientGraph) -> None:
        """Put the differentiable gradients of `params` in `graph`, unseen by `.grad` and DDP."""
        wanted = set(params if self.inputs is None else self.inputs)
        if params := [param for param in params if param in wanted]:
            with self._checked(graph) as weights:
                found = torch.autograd.grad(
                    self.roots, params, weights, create_graph=True, allow_unused=True
                )
            graph.gradients.update(zip(params, found, strict=True))

    def free(self, params: Sequence[Tensor], with_gradient: bool) -> None:
        """Free the graph's saved tensors, as `run` would. Without a gradient this costs little."""
        if not (self.retain_graph or self.create_graph):
            with torch.enable_grad():
                root = self.value()
            if not with_gradient:
                get_gradient_edge(root).node.register_prehook(lambda _: (None,))
            torch.autograd.grad(root, params, allow_unused=True)

    def describe(self, graph: GradientGraph) -> list[Node]:
        """Add the nodes' names to `graph`, and return the custom nodes."""
        custom = list(filter(torch_compat.is_custom_node, self.nodes))
        graph.nodes.update(node.name() for node in self.nodes)
        graph.custom.update(node.name() for node in custom)
        for name in _UNTRUSTED.keys() & graph.custom:
            raise no_second_derivative(_UNTRUSTED[name])
        return custom

    @contextmanager
    def _checked(self, graph: GradientGraph) -> Iterator[Sequence[Tensor | None]]:
        """Yield the weights for a backward, and note the custom nodes that leave no graph in it."""
        custom, weights = self.describe(graph), self.weights
        if custom:  # if the weights require grad, so does all that a sound backward returns
            weights = [
                (torch.ones_like(root) if weight is None else weight.detach()).requires_grad_()
                for root, weight in zip(self.roots, weights, strict=True)
            ]
        with ExitStack() as hooks:
            for node in custom:
                hooks.enter_context(node.register_hook(partial(_note_opaque, node.name(), graph)))
            graph.unfinished = True
            yield weights
            graph.unfinished = False


def _note_opaque(
    name: str,
    graph: GradientGraph,
    returned: Sequence[Tensor | None],
    given: Sequence[Tensor | None],
) -> None:
    def differentiable(tensor: Tensor | None) -> bool:
        if tensor is None or not tensor.requires_grad:
            return False
        return tensor.grad_fn is None or not torch_compat.is_error_node(tensor.grad_fn)

    returned_something = any(tensor is not None for tensor in returned)
    if returned_something and any(map(differentiable, given)):
        graph.opaque += [] if any(map(differentiable, returned)) else [name]
