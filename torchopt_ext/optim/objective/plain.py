"""A plain function of one tensor as an objective, for `minimize`."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from .base import HessianOperator, Need, Objective, OutOfEvaluations, Point, Scalars
from .graph import Backward, GradientGraph
from .groups import GroupVectors
from .hessian import DoubleBackward, Hessian
from .hessian_check import HessianCheck
from .layout import Layout
from .replay import Replay
from .trial_errors import TrialErrors, is_fatal

_UNTRACEABLE = (
    "f must return a tensor that autograd can trace back to x. For a function that autograd cannot "
    "see, calculus.finite_differences(f) gives finite-difference gradients."
)
_INSPECTED = {16**k for k in range(6)}  # graphs; a branch in f may bring in a new kind of node


class PlainObjective(Objective):
    """`f(x)` and its derivatives from autograd. Use it inside `with objective.session():`."""

    def __init__(
        self, f: Callable[[Tensor], Any], x: Tensor, options: dict[str, Any], second_order: bool
    ) -> None:
        """`x` is a leaf that holds the start, and from then on each point that is tried."""
        super().__init__(Layout([x]), [options])
        self.f, self.x, self.max_eval = f, x, options["max_eval"]
        self.vectors = GroupVectors(self.layout, self.groups, [True])
        self.check = HessianCheck(second_order)
        self.errors, self.replay = TrialErrors(), Replay([x.device])
        self._calls = self._graphs = self._bytes = 0
        self._inspected = GradientGraph()
        self._graph: tuple[Tensor, GradientGraph] | None = None
        self._is_flat = x.ndim == 1 and x.dtype == self.layout.dtype

    @property
    def calls(self) -> int:
        return self._calls

    @contextmanager
    def session(self) -> Iterator[None]:
        with torch.no_grad():
            try:
                yield
            finally:
                self.replay.finish()

    def begin(self, need: Need) -> bool:
        x = self.project(self.layout.read())
        self.point = self._measure(x, *self._call(x, need), None)
        return True

    def evaluate(self, x: Tensor, need: Need, scalars: Scalars | None = None) -> Point:
        if self.layout.rounds:
            x = self.layout.write(x)
        found = self.errors.attempt(lambda at: self._call(at, need), x, self.point.x)
        grad, wanted = found or (None, {"loss": x.new_full((), math.nan)})
        return self._measure(x, grad, wanted, scalars)

    def hessian(self) -> HessianOperator:
        return self.check.hessian(self, self._by_autograd)

    def shaped(self, flat: Tensor) -> Tensor:
        """A copy of `flat` with the shape and dtype of `x`."""
        whole = torch.view_as_complex(flat.view(-1, 2)) if self.x.is_complex() else flat
        return whole.view(self.x.shape).to(self.x.dtype, copy=True)

    def _by_autograd(self) -> Hessian:
        if self._graph is None or self._graph[0] is not self.point.x:
            self._call(self.point.x, Need.GRAPH)
        graph = self._graph[1] if self._graph else GradientGraph()
        graph.bytes = self._bytes
        return Hessian(DoubleBackward(graph, self.layout), self)

    def _call(self, x: Tensor, need: Need) -> tuple[Tensor | None, dict[str, Tensor]]:
        if self._calls == self.max_eval:
            raise OutOfEvaluations
        if self._calls:
            self.replay.rewind()  # a function that draws random numbers draws the same ones
        self._calls, self._graph = self._calls + 1, None
        if self._is_flat:
            self.x.copy_(x)
        else:
            self.layout.write(x)
        with torch.enable_grad():
            loss = _checked(self.f(self.x))
        grad = None
        if self._calls == 1:
            with self._inspecting(loss):
                grad = self._gradient(x, loss, need)
        elif need is not Need.VALUE:
            grad = self._gradient(x, loss, need)
        if loss.ndim or loss.dtype != x.dtype or loss.device != x.device:
            loss = loss.reshape(()).to(x.device, torch.promote_types(loss.dtype, x.dtype))
        return grad, {"loss": loss}

    def _gradient(self, x: Tensor, loss: Tensor, need: Need) -> Tensor:
        if need is Need.GRAPH and not self.check.failed:
            try:
                grad = self._keep_graph(x, loss)
            except RuntimeError as error:
                if not self.check.second_order or self._calls > 1 or is_fatal(error):
                    raise
                grad = self._call(x, Need.GRADIENT)[0]  # a fault of f's own is raised again
                self.check.fail(f"keeping the gradient's graph raised {error!r}")
                assert grad is not None
                return grad
        else:
            (grad,) = torch.autograd.grad(loss, self.x, allow_unused=True)
        if grad is None:
            raise TypeError(_UNTRACEABLE)
        flat = grad.clone() if self._is_flat and not grad.is_sparse else self.layout.flatten([grad])
        return flat if self.sign > 0 else flat.neg_()

    def _keep_graph(self, x: Tensor, loss: Tensor) -> Tensor | None:
        """The gradient. A graph of torch's own nodes is inspected ever more seldom."""
        self._graphs += 1
        if self._inspected.custom or self._graphs in _INSPECTED:
            Backward([loss], [None]).differentiate([self.x], graph := GradientGraph())
            self._inspected = GradientGraph(nodes=graph.nodes, custom=graph.custom)
        else:
            (grad,) = torch.autograd.grad(loss, self.x, create_graph=True, allow_unused=True)
            graph = GradientGraph({self.x: grad}, self._inspected.nodes)
        self._graph = x, graph
        return graph.gradients[self.x]

    @contextmanager
    def _inspecting(self, loss: Tensor) -> Iterator[None]:
        """Note the dtypes and sizes between x and the loss, from the gradients that flow back."""
        dtypes = {loss.dtype}

        def note(grads: tuple[Tensor | None, ...]) -> None:
            for grad in (grad for grad in grads if grad is not None):
                dtypes.add(grad.dtype)
                self._bytes += grad.numel() * grad.element_size()

        with ExitStack() as hooks:
            for node in Backward([loss], [None]).nodes:
                hooks.enter_context(node.register_prehook(note))
            yield
        self.loss_eps = max(self.loss_eps, torch.finfo(loss.dtype).eps)
        self.compute_eps = max(self.loss_eps, *(torch.finfo(dtype).eps for dtype in dtypes))


def _checked(loss: Any) -> Tensor:
    if not (isinstance(loss, Tensor) and loss.requires_grad):
        raise TypeError(_UNTRACEABLE)
    if loss.numel() != 1 or loss.is_complex():
        raise ValueError(
            f"f must return one real number, not a {loss.dtype} tensor of shape "
            f"{tuple(loss.shape)}. Reduce it, for instance with .mean() or .abs().sum()."
        )
    return loss
