"""All that the package takes from torch beyond its public interface: messages and private names.

Each name here has a test in `tests/test_torch_compat.py`, which provokes torch itself and so fails
when a new release changes the wording or the name.
"""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import CodeType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx
from torch.autograd.graph import Node

# Errors, which torch tells apart by their text alone.


def is_freed_graph(error: BaseException) -> bool:
    """Backward went through a graph that an earlier backward had freed."""
    return "graph a second time" in str(error)


def is_stale_graph(error: BaseException) -> bool:
    """Backward needed a tensor that has been changed in place since the forward pass."""
    return "an inplace operation" in str(error)


def is_out_of_memory(error: BaseException) -> bool:
    """Only some allocators raise `torch.OutOfMemoryError`; the CPU's and cuBLAS's do not."""
    text = "(?i)out of memory|allocate memory|not enough memory|ALLOC_FAILED"
    by_type = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return by_type or bool(re.search(text, str(error)))


def is_device_fault(error: BaseException) -> bool:
    return bool(re.search("(CUDA|HIP) error", str(error)))


def is_invalid_distribution(error: BaseException) -> bool:
    """A check in `torch.distributions` failed, of an argument or of a sample."""
    text = "to satisfy the constraint|to be within the support"
    return isinstance(error, ValueError) and bool(re.search(text, str(error)))


def is_already_unscaled(error: BaseException) -> bool:
    return "unscale_() has already been called" in str(error)


def is_about_numpy(error: BaseException) -> bool:
    return any(word in str(error).lower() for word in ("numpy", "ndarray"))


def is_dtype_or_device_mismatch(error: BaseException) -> bool:
    return any(word in str(error) for word in ("dtype", "scalar type", "device"))


# Warnings that do not apply to our use, as patterns for `ignoring`.

VMAP_FALLBACK_WARNING = "There is a performance drop"
CREATE_GRAPH_WARNING = r"Using backward\(\) with create_graph=True"
GLOBAL_HOOKS_WARNING = ".*global hooks on modules"
SPARSE_CSR_WARNING = "Sparse CSR tensor support is in beta"
LEAF_SPEC_WARNING = ".*LeafSpec"  # Lightning uses a name that torch has deprecated


@contextmanager
def ignoring(warning: str) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", warning)
        yield


# The nodes of autograd's graph.

REENTRANT_CHECKPOINT_NODE = "CheckpointFunctionBackward"
COMPILED_NODE = "CompiledFunctionBackward"
_IDENTITY_NODES = {"BackwardHookFunctionBackward", "_DDPSinkBackward"}  # they only carry hooks


def leaf_of(node: Node | None) -> Tensor | None:
    """The tensor whose `.grad` this node fills, if it is such a node."""
    return None if isinstance(node, FunctionCtx) else getattr(node, "variable", None)


def is_custom_node(node: Node) -> bool:
    """Whether `node` belongs to an `autograd.Function`, in Python or C++, or is no safer."""
    name = node.name()
    custom = isinstance(node, FunctionCtx) or "CppNode" in name or "WeightNorm" in name
    return custom and name not in _IDENTITY_NODES


def is_error_node(node: Node) -> bool:
    """Whether `node` only raises an error, as one made by `once_differentiable` does."""
    return node.name().endswith("Error")


def is_wrong_under_vmap(node: Node) -> bool:
    """Whether `vmap` over this node's backward pass gives wrong numbers without an error."""
    return type(node).__name__.startswith("CdistBackward")


def is_sum_node(node: Node) -> bool:
    return node.name().startswith("SumBackward")


# Operations, as a `TorchFunctionMode` sees them.

_IN_PLACE = re.compile("(clamp|clip|copy|div|mul|add|sub|abs|renorm|relu)[a-z_]*_")


def is_projection_in_place(operation: Callable[..., Any]) -> bool:
    """Whether `operation` is one of those with which people constrain a tensor in place."""
    return bool(_IN_PLACE.fullmatch(getattr(operation, "__name__", "")))


def is_fused_weight_norm(operation: Callable[..., Any]) -> bool:
    return getattr(operation, "__name__", "") == "_weight_norm"


def version_of(tensor: Tensor) -> int:
    """A count that every change in place raises."""
    return 0 if tensor.is_inference() else tensor._version


# The Python stack.


def is_compiler_frame(code: CodeType) -> bool:
    """Whether `code` is of the wrapper that runs a compiled function.

    Finding that wrapper by a call of `torch.compile` would turn off the argument checks of
    `torch.distributions` for the whole process.
    """
    return code.co_qualname.startswith("_TorchDynamoContext.")


def is_grad_scaler_frame(code: CodeType) -> bool:
    """Whether `code` is where a GradScaler asks if an optimizer unscales its own gradients."""
    return code.co_qualname == "GradScaler.step"


# Kernels that torch's own optimizers and clipping use.


def max_norms(tensors: list[Tensor]) -> list[Tensor]:
    """The largest magnitude in each tensor, or NaN, in one launch."""
    return list(torch._foreach_norm(tensors, torch.inf))


def copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """`target.copy_(source)` for each pair, in one call and one launch."""
    torch._foreach_copy_(list(targets), list(sources))


def add_adam_direction(
    total: Tensor,
    grad: Tensor,
    mean: Tensor,
    square: Tensor,
    beta: float,
    eps: float,
    step: Tensor,
    skip: Tensor | None,
) -> None:
    """In one pass, update the moments and add m / (sqrt(v) + eps) to `total`, unless `skip`.

    All four must be contiguous, and `step`, for the bias correction, a float32 on their device. The
    public `adam` costs several times as much on a small tensor.
    """
    torch._fused_adamw_(
        [total],
        [grad],
        [mean],
        [square],
        [],
        [step],
        lr=-1.0,
        beta1=beta,
        beta2=beta,
        weight_decay=0.0,
        eps=eps,
        amsgrad=False,
        maximize=False,
        found_inf=None if skip is None else skip.float(),
    )


# Lightning Fabric, which wraps an optimizer in a new subclass of the optimizer's class.


def is_fabric_wrapper(cls: type) -> bool:
    return cls.__bases__[0].__name__ == "_FabricOptimizer"


def scaler_of_fabric(wrapper: Any) -> torch.GradScaler | None:
    return getattr(wrapper._strategy.precision, "scaler", None)
