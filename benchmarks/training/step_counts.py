"""What an AutoAdam step asks of a GPU, counted on meta tensors for models of real size."""

import weakref
from collections import Counter
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Shard, distribute_tensor
from torch.testing._internal.distributed.fake_pg import FakeStore
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.harness import publish, table
from torchopt_ext import AutoAdam
from torchopt_ext.optim.adam.auto.update import REFRESH_EVERY, SURVEY_EVERY

ATTENTION, FEED_FORWARD = [(2048, 2048), (512, 2048)] * 2, [(8192, 2048)] * 2 + [(2048, 8192)]
LLAMA = [(128_256, 2048), *(ATTENTION + FEED_FORWARD) * 16, *[(2048,)] * 33]
LAYER = [(768, 2304), (768, 768), (768, 3072), (3072, 768), (2304,), (3072,), *[(768,)] * 6]
GPT2 = [(50_257, 768), (1024, 768), *LAYER * 12, (768,), (768,)]
RANKS = 8
ADAMW_BYTES = 28  # a float32 weight: it reads the weight, gradient and moments, and writes three
# A step of each kind, by the count that it starts from, and how many of it a period has.
SURVEYS = REFRESH_EVERY // SURVEY_EVERY
KINDS = {
    REFRESH_EVERY: 1,
    REFRESH_EVERY + 1: REFRESH_EVERY - SURVEYS - 1,
    REFRESH_EVERY + SURVEY_EVERY - 1: SURVEYS,
}


def tensors_in(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


class Meter(TorchDispatchMode):
    """Counts operations, the bytes of their operands, and the memory that their results hold."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()
        self.held = self.peak = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if DTensor in types:
            return NotImplemented
        kwargs = kwargs or {}
        if op is torch.ops.aten._to_copy.default and kwargs.get("device") == torch.device("cpu"):
            return torch.empty(args[0].shape)  # the fake process group communicates there
        result = op(*args, **kwargs)
        if op.namespace == "c10d":
            self.counts.update(collectives=1, sent=tensors_in(args)[0].nbytes)
        elif op.namespace == "aten" and not op.is_view and "view" not in op.name():
            self._note(op, args, kwargs, tensors_in(result))
        return result

    def _note(self, op: Any, args: Any, kwargs: Any, results: list[Tensor]) -> None:
        changed = [a for a, spec in zip(args, op._schema.arguments, strict=False) if spec.is_write]
        if not changed and "out" not in kwargs:
            for storage in (tensor.untyped_storage() for tensor in results):
                self._hold(storage.nbytes())
                weakref.finalize(storage, self._hold, -storage.nbytes())
        if "empty" not in op.name():
            only_written = op.name().endswith(("copy_", "zeros_like"))
            operands = tensors_in(args[only_written:]) + (results or tensors_in(changed))
            self.counts.update(operations=1, traffic=sum(tensor.nbytes for tensor in operands))

    def _hold(self, size: int) -> None:
        self.held += size
        self.peak = max(self.peak, self.held)


def row(name: str, shapes: list[tuple[int, ...]], ranks: int, dtype: torch.dtype) -> list[str]:
    mesh = init_device_mesh("cpu", (ranks,)) if ranks > 1 else None

    def blank(shape: tuple[int, ...]) -> Tensor:
        whole = torch.empty(shape, dtype=dtype, device="meta")
        return distribute_tensor(whole, mesh, [Shard(0)], src_data_rank=None) if mesh else whole

    params = [nn.Parameter(blank(shape)) for shape in shapes]
    for param in params:
        param.grad = blank(param.shape)
    optimizer, mean, peak = AutoAdam(params), Counter[str](), 0
    with Meter():
        optimizer.step()
    for done, times in KINDS.items():
        for state in optimizer.state.values():
            state["step"] = done
        with Meter() as meter:
            optimizer.step()
        mean.update({key: n * times / REFRESH_EVERY for key, n in meter.counts.items()})
        peak = max(peak, meter.peak)
    adamw = ADAMW_BYTES * sum(param.numel() for param in params) / ranks
    return [
        name,
        str(ranks),
        f"{mean['operations']:,.0f}",
        f"{mean['traffic'] / adamw:.1f}",
        f"{peak / 1e9:.2f}",
        f"{mean['collectives']:.3g}",
        f"{mean['sent'] / 1e6:.0f}",
    ]


def main() -> None:
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=RANKS)
    rows = [
        row(name, shapes, ranks, dtype)
        for name, shapes, ranks, dtype in [
            ("Llama, 1.2B", LLAMA, 1, torch.float32),
            ("Llama, 1.2B", LLAMA, RANKS, torch.float32),
            ("Llama, 1.2B, bfloat16", LLAMA, RANKS, torch.bfloat16),
            ("GPT-2, 124M", GPT2, RANKS, torch.float32),
        ]
    ]
    header = ["Operations", "Traffic", "Temporaries, GB", "Collectives", "MB in them"]
    publish(
        __file__,
        "What an AutoAdam step asks of a GPU",
        "Counts on meta tensors, not timings: the mean over steps 21 to 40, on the first rank "
        "under FSDP2. Traffic is the size of all operands, as a multiple of fused AdamW's on the "
        "same rank in float32. GPT-2's shards split the blocks of the rotation.",
        table(["Model", "Ranks", *header], rows),
    )


if __name__ == "__main__":
    main()
