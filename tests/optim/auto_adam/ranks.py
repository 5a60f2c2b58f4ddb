"""What each of three gloo processes runs: `python -m tests.optim.auto_adam.ranks FOLDER RANK`."""

import datetime
import sys
import warnings
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import Replicate, Shard, distribute_tensor
from torch.distributed.tensor.debug import CommDebugMode

from tests.release import network
from torchopt_ext import AutoAdam
from torchopt_ext.optim.depth import SAMPLES

# In blocks of 4: shards that split one, that lie within one, that are empty and that line up; a
# side that is not rotated, a convolution, stacked experts, a vector and a table with one long side.
SHAPES = [(20, 8), (4, 300), (2, 6), (24, 300), (300, 8), (8, 2, 2, 2), (4, 5, 8), (7,), (1, 6, 4)]
STEPS, SAVED_AT, CANCELLED_AT = 25, 18, 7  # the bases are refreshed before and after the save
RELEASED = Path(network.__file__).parent / "2/AutoAdam.pt"


def build(dtype=torch.float64, place=lambda tensor: tensor):
    torch.manual_seed(0)
    weights = [0.1 * (torch.randn(shape) + torch.randn(shape[1:])) for shape in SHAPES]
    model = nn.ParameterList(place(weight.to(dtype)) for weight in weights)
    return model, AutoAdam(model.parameters(), block_size=4, weight_decay=0.1, average=True)


def train(model, optimizer, steps, place=lambda tensor: tensor):
    for step in steps:
        torch.manual_seed(step)
        for index, param in enumerate(model.parameters()):
            grad = (torch.randn(param.shape) + 0.1 * index).to(param.dtype)
            if step == CANCELLED_AT and index == 2:
                grad[0, 0] = torch.nan
            param.grad = place(grad)
        optimizer.step()


def outcome(model, optimizer):
    """The weights and their average."""

    def whole():
        params = model.parameters()
        return [p.full_tensor() if hasattr(p, "full_tensor") else p.clone() for p in params]

    with torch.no_grad():
        last = whole()
        optimizer.eval()
        return last + whole()


def checkpoint(model, optimizer):
    return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))


def resume(model, optimizer, folder, **options):
    states = checkpoint(model, optimizer)
    dcp.load(states, checkpoint_id=folder, **options)
    set_state_dict(
        model, optimizer, model_state_dict=states["model"], optim_state_dict=states["optimizer"]
    )


def released():
    """A network and its optimizer, which keeps the release's state until its next step."""
    saved, pair = torch.load(RELEASED), network.build(RELEASED.stem)
    pair[0].load_state_dict(saved["model"])
    pair[1].load_state_dict(saved["optimizer"])
    return pair


def resume_released(folder, place):
    """The manual's way to open a distributed checkpoint of version 1."""
    if dist.get_rank() == 0:
        states = checkpoint(*released())
        for option in ("average", "training"):
            del states["optimizer"]["param_groups"][0][option]
        dcp.save(states, checkpoint_id=folder / "released", no_dist=True)
        dcp_to_torch_save(folder / "released", folder / "released.pt")
    dist.barrier()
    model, _ = network.build(RELEASED.stem)
    for module in model.modules():
        for name, param in list(module.named_parameters(recurse=False)):
            setattr(module, name, nn.Parameter(place(param.detach())))
    optimizer, saved = (
        AutoAdam(model.parameters(), block_size=4),
        torch.load(folder / "released.pt"),
    )
    set_state_dict(
        model,
        optimizer,
        model_state_dict=saved["model"],
        optim_state_dict=saved["optimizer"],
        options=StateDictOptions(full_state_dict=True),
    )
    train(model, optimizer, range(2), place)
    return outcome(model, optimizer)


def placer(mesh, *placements):
    def place(tensor):
        fitting = [Shard(0) if how.is_shard(tensor.ndim) else how for how in placements]
        return distribute_tensor(tensor, mesh, fitting, src_data_rank=None)

    return place


def run(place, dtype=torch.float64):
    pair = build(dtype, place)
    train(*pair, range(STEPS), place)
    return outcome(*pair)


def damping_of_a_chain(place=lambda tensor: tensor, wrap=lambda cls, params: cls(params)):
    """Of twelve equal matrices with equal gradients."""
    torch.manual_seed(0)
    weight, *grads = torch.randn(SAMPLES + 1, 5, 4)
    params = [nn.Parameter(place(weight.clone())) for _ in range(12)]
    optimizer = wrap(AutoAdam, params)
    for grad in grads:
        for param in params:
            param.grad = place(grad)
        optimizer.step()
    return next(iter(getattr(optimizer, "optim", optimizer).state.values()))["damping"].item()


def main(folder, rank):
    warnings.simplefilter("ignore")
    store, timeout = (folder / "store").as_uri(), datetime.timedelta(seconds=200)
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=3, timeout=timeout)
    three, two = DeviceMesh("cpu", [0, 1, 2]), DeviceMesh("cpu", [0, 1])
    by_three, by_two = placer(three, Shard(0)), placer(two, Shard(0))
    pair = build(place=by_three)
    train(*pair, range(SAVED_AT), by_three)
    dcp.save(checkpoint(*pair), checkpoint_id=folder / "checkpoint")
    train(*pair, range(SAVED_AT, STEPS), by_three)
    results = {
        "three ranks": outcome(*pair),
        "hybrid": run(placer(DeviceMesh("cpu", [[0, 1, 2]]), Replicate(), Shard(0))),
        "released": resume_released(folder, by_three),
        "bfloat16": run(by_three, torch.bfloat16),
        "sharded chain": damping_of_a_chain(by_three),
        "partitioned chain": damping_of_a_chain(wrap=lambda c, p: ZeroRedundancyOptimizer(p, c)),
    }
    pair = build(place=by_three)
    train(*pair, range(SAMPLES), by_three)
    with CommDebugMode() as seen:
        train(*pair, [SAMPLES], by_three)
    results["collectives"] = seen.get_total_counts()
    if rank < 2:
        results["two ranks"] = run(by_two)
        results["by columns"] = run(placer(two, Shard(1)))
        pair = build(place=by_two)
        resume(*pair, folder / "checkpoint", process_group=two.get_group())
        train(*pair, range(SAVED_AT, STEPS), by_two)
        results["saved by three, resumed by two"] = outcome(*pair)
    if rank == 0:
        torch.save(results, folder / "results.pt")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
