"""CUDA graph capture, which replays a step's kernels and none of its Python."""

import torch


def is_capturing() -> bool:
    """Whether a CUDA graph is recording. This starts no CUDA context."""
    return (
        not torch.compiler.is_compiling()
        and torch.cuda.is_initialized()
        and torch.cuda.is_current_stream_capturing()
    )


def refuse_capture(name: str) -> None:
    """Raise if a graph is recording the optimizer called `name`, which decides on the host."""
    if is_capturing():
        raise RuntimeError(
            f"{name} decides on the host what each step does, so a CUDA graph cannot replay it. "
            "Capture only the forward and backward passes and call step outside the graph, or use "
            "SingleBetaAdam or PolyakAdam, which can be captured."
        )
