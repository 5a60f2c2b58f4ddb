"""What each of two gloo processes runs: `python -m tests.optim.contract.ranks FOLDER RANK`."""

import copy
import datetime
import gc
import importlib.util
import os
import sys
import traceback
import warnings
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.distributed.checkpoint.state_dict import set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import Shard, parallel
from torch.nn.parallel import DistributedDataParallel

from tests.optim.contract.table import (
    TABLE,
    batch,
    checkpoint_of,
    error,
    flat,
    network,
    ordinary,
    train,
)
from torchopt_ext.optim.distributed import local


def mine(*parts):
    return [part.chunk(2)[dist.get_rank()] for part in parts]


def loss_only(optimizer, loss):
    return loss


def on_my_half(model, optimizer, steps=range(3), **options):
    calls = []

    def loss(model, x, y):
        calls.append(1)
        return error(model, *mine(x, y))

    return train(model, optimizer, steps, loss=loss, **options), len(calls)


def ddp(row):
    model = DistributedDataParallel(network())
    return on_my_half(model, row(model.parameters()))


def ddp_with_loss_only(row):
    model = DistributedDataParallel(network())
    return on_my_half(model, row(model.parameters()), closure=loss_only)


def ddp_with_options(row):
    model = DistributedDataParallel(
        network(), find_unused_parameters=True, gradient_as_bucket_view=True
    )
    return on_my_half(model, row(model.parameters()))


def lightning_ddp(row, parts=None, **options):
    if not importlib.util.find_spec("lightning"):
        return None
    from lightning.pytorch.plugins.environments import LightningEnvironment
    from lightning.pytorch.strategies import DDPStrategy

    from tests.optim.contract.module import Module, fit

    def counted_all_reduce(group, bucket):
        reductions.append(1)
        return allreduce_hook(group, bucket)

    class Counted(DDPStrategy):
        def configure_ddp(self):
            super().configure_ddp()
            self.model.register_comm_hook(None, counted_all_reduce)

    reductions, strategy = [], Counted(cluster_environment=LightningEnvironment())
    options |= {"devices": 2, "strategy": strategy, "use_distributed_sampler": False}
    parts = parts or [mine(*batch(index)) for index in range(3)]
    return fit(Module(row), parts, **options), len(reductions)


def lightning_accumulation(row, sizes=(2, 2, 2, 2)):
    if not (row.order and importlib.util.find_spec("lightning")):
        return None
    from torchopt_ext.lightning import OptimizerSupport

    wholes = ([half.split(sizes) for half in mine(*batch(index))] for index in range(3))
    parts = [part for whole in wholes for part in zip(*whole, strict=True)]
    return lightning_ddp(row, parts, accumulate_grad_batches=4, callbacks=OptimizerSupport())


def lightning_accumulation_uneven_on_one_rank(row):
    return lightning_accumulation(row, [(2, 2, 2, 2), (1, 3, 3, 1)][dist.get_rank()])


def overflow_on_one_rank(row):
    if not row.order:
        return None
    model, scaler = DistributedDataParallel(network()), torch.GradScaler("cpu", 8.0)
    optimizer, factor = row(model.parameters()), [1.0, torch.inf][dist.get_rank()]
    optimizer.attach(scaler=scaler)
    with model.module[0].bias.register_hook(lambda grad: factor * grad):
        on_my_half(model, optimizer, [0])
    return on_my_half(model, optimizer)[0], scaler.get_scale()


def lightning_with_an_average(row):
    """The model after a fit with OptimizerSupport, and the same with no BatchNorm under FSDP2."""
    if row.name != "AutoAdam" or not importlib.util.find_spec("lightning"):
        return None
    from lightning.pytorch.plugins.environments import LightningEnvironment
    from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy

    from tests.test_lightning_average import BATCHES, Net, fit

    class Sharded(Net):
        def configure_model(self):
            fully_shard(self.model, mesh=self.device_mesh["data_parallel"])

    def run(module, strategy):
        halves = [mine(*each) for each in BATCHES]
        fit(module, halves, devices=2, strategy=strategy, use_distributed_sampler=False)
        return {k: getattr(v, "full_tensor", v.clone)() for k, v in module.state_dict().items()}

    ddp = DDPStrategy(cluster_environment=LightningEnvironment())
    fsdp = ModelParallelStrategy(data_parallel_size=2, tensor_parallel_size=1)
    fsdp.cluster_environment = LightningEnvironment()
    return run(Net(nn.BatchNorm1d(5)), ddp), run(Sharded(), fsdp)


def batchnorm_and_dropout(row):
    model = DistributedDataParallel(network(nn.BatchNorm1d(5), nn.Dropout()))
    torch.manual_seed(dist.get_rank())
    return *on_my_half(model, row(model.parameters())), int(model.module[1].num_batches_tracked)


def nan_on_one_rank(row):
    model = DistributedDataParallel(network())
    optimizer, factor = row(model.parameters()), [1.0, torch.nan][dist.get_rank()]
    train(model, optimizer, [0], loss=lambda *data: error(*data) * factor)
    return optimizer.report.status.name, on_my_half(model, optimizer)[0]


def separate_problems(row):
    model = network()
    return train(model, row(model.parameters()), range(2 + dist.get_rank()))


def unequal_losses(row):
    """No wrapper: the group is named. The mean of the losses is least at -299/101."""
    if not row.order:
        return None
    x, calls = torch.zeros((), dtype=torch.float64, requires_grad=True), []
    optimizer = row([x], max_iter=200)
    optimizer.attach(process_group=dist.group.WORLD)
    weight, centre = [(1, 1), (100, -3)][dist.get_rank()]
    optimizer.step(ordinary(optimizer, lambda: calls.append(1) or weight * (x - centre) ** 2))
    return x.item(), len(calls)


def averaged_by_hand(row):
    if row.order:
        return None
    model = network()
    optimizer = row(model.parameters())
    optimizer.attach(process_group=dist.group.WORLD)
    for param in model.parameters():
        param.register_post_accumulate_grad_hook(lambda p: dist.all_reduce(p.grad.div_(2)))
    return on_my_half(model, optimizer)[0]


def whole(model):
    if isinstance(model, FullyShardedDataParallel):
        with FullyShardedDataParallel.summon_full_params(model):
            return flat(model.parameters())
    return flat(p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())


def sharded(row):
    model, mesh = network(), init_device_mesh("cpu", (2,))
    fully_shard(model[0], mesh=mesh)
    fully_shard(model, mesh=mesh)
    return model, row(model.parameters())


def train_sharded(model, optimizer, steps):
    for index in steps:
        optimizer.step(ordinary(optimizer, lambda i=index: error(model, *mine(*batch(i)))))
    return whole(model)


def fsdp(row):
    return train_sharded(*sharded(row), range(3))


def fsdp_resumed(row):
    if row.order == 2 or row.name == "BFGS":
        return None
    folder = Path(sys.argv[1], row.name)
    model, optimizer = sharded(row)
    train_sharded(model, optimizer, range(2))
    dcp.save(checkpoint_of(model, optimizer), checkpoint_id=folder)
    model, optimizer = sharded(row)
    states = checkpoint_of(model, optimizer)
    dcp.load(states, checkpoint_id=folder)
    set_state_dict(model, optimizer, **states)
    return train_sharded(model, optimizer, [2])


def against_one_process(row, alone, model, optimizer, loss=None, closure=ordinary):
    """Train `model` and its unwrapped twin. If the first step raises, nothing may have moved."""
    loss = loss or (lambda model, x, y: error(model, *mine(x, y)))

    def step(index):
        optimizer.step(closure(optimizer, lambda: loss(model, *batch(index))))

    try:
        step(0)
    except (RuntimeError, ValueError) as raised:
        return {"error": str(raised), "found": whole(model), "expected": whole(alone)}
    for index in range(1, 5):
        step(index)
    if not row.order:  # a NaN in one rank's part of the gradient must cancel the step on both
        holder = getattr(optimizer, "optim", optimizer).param_groups[0]["params"]
        split = [p for p in holder if p.grad is not None and not is_replicated(p, model)]
        for param in split if dist.get_rank() == 0 else []:
            local(param.grad).fill_(torch.nan)
        optimizer.step(lambda: torch.tensor(1.0))
    return {"found": whole(model), "expected": train(alone, row(alone.parameters()), range(5))}


def is_replicated(param, model):
    if isinstance(model, FullyShardedDataParallel | DistributedDataParallel):
        return False  # the optimizer holds only this rank's part
    return all(placement.is_replicate() for placement in getattr(param, "placements", ()))


def twins(*layers):
    torch.manual_seed(1)
    alone = nn.Sequential(*(layer() for layer in layers)).double()
    return alone, copy.deepcopy(alone)


BLOCK = (partial(nn.LayerNorm, 3), partial(nn.Linear, 3, 8), nn.Tanh, partial(nn.Linear, 8, 2))


def tensor_parallel(row):
    """The norm's parameters stay plain tensors, and the last bias is replicated."""
    alone, model = twins(*BLOCK)
    plan = {"1": parallel.ColwiseParallel(), "3": parallel.RowwiseParallel()}
    parallel.parallelize_module(model, init_device_mesh("cpu", (2,)), plan)
    return against_one_process(row, alone, model, row(model.parameters()), error)


def sequence_parallel(row):
    """The norm's gradients arrive as partial sums."""
    alone, model = twins(*BLOCK)
    plan = {
        "0": parallel.SequenceParallel(sequence_dim=0),
        "1": parallel.ColwiseParallel(input_layouts=Shard(0)),
        "3": parallel.RowwiseParallel(),
    }
    parallel.parallelize_module(model, init_device_mesh("cpu", (2,)), plan)
    optimizer = row(model.parameters())
    return against_one_process(row, alone, model, optimizer, lambda m, x, y: error(m, *mine(x), y))


def fsdp_with_an_empty_shard(row):
    """The second layer has one row, of which the second rank gets nothing."""
    alone, model = twins(
        partial(nn.Linear, 3, 4), partial(nn.Linear, 4, 1), partial(nn.Linear, 1, 2)
    )
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    return against_one_process(row, alone, model, row(model.parameters()), closure=loss_only)


def fsdp1(row, closure=ordinary, **options):
    alone, model = twins(*BLOCK)
    model = FullyShardedDataParallel(model, device_id=torch.device("cpu"), **options)
    return against_one_process(row, alone, model, row(model.parameters()), closure=closure)


def fsdp1_with_original_parameters(row):
    return fsdp1(row, use_orig_params=True)


def fsdp1_with_loss_only(row):
    return fsdp1(row, loss_only, use_orig_params=True)


def zero(row, closure=ordinary, layers=BLOCK):
    alone, model = twins(*layers)
    model = DistributedDataParallel(model)
    optimizer = ZeroRedundancyOptimizer(model.parameters(), row.cls, **row.options)
    return against_one_process(row, alone, model, optimizer, closure=closure)


def zero_with_loss_only(row):
    return zero(row, loss_only)


def zero_with_an_idle_rank(row):
    return zero(row, layers=[partial(nn.Linear, 3, 2, bias=False)])


CASES = [
    ddp,
    ddp_with_loss_only,
    ddp_with_options,
    batchnorm_and_dropout,
    nan_on_one_rank,
    separate_problems,
    unequal_losses,
    fsdp,
    fsdp_resumed,
    averaged_by_hand,
    tensor_parallel,
    sequence_parallel,
    fsdp_with_an_empty_shard,
    fsdp1,
    fsdp1_with_original_parameters,
    fsdp1_with_loss_only,
    zero,
    zero_with_loss_only,
    zero_with_an_idle_rank,
    overflow_on_one_rank,
    lightning_ddp,
    lightning_accumulation,
    lightning_accumulation_uneven_on_one_rank,
    lightning_with_an_average,
]


def main(folder, rank):
    warnings.simplefilter("ignore")
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1")
    dist.init_process_group(
        "gloo",
        init_method=(folder / "store").as_uri(),
        rank=rank,
        world_size=2,
        timeout=datetime.timedelta(seconds=200),
    )
    results = {}
    for case in CASES:
        gc.freeze()  # the Adam variants search the live objects for DDP: leave them few
        for row in TABLE:
            try:
                results[case.__name__, row.name] = case(row)
            except Exception:
                results[case.__name__, row.name] = traceback.format_exc()
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
