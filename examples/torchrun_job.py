"""A data-parallel job with AutoAdam. Started again, it resumes from its checkpoint.

Run it with `torchrun --nproc-per-node 2 torchrun_job.py`. It uses a GPU for each process if there
are GPUs, and the CPU otherwise.
"""

import os
from argparse import ArgumentParser
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from torchopt_ext import AutoAdam


def make_dataset() -> TensorDataset:
    """Samples of sin(2x) cos(y). Every process makes the same ones."""
    inputs = 4 * torch.rand(1024, 2, generator=torch.Generator().manual_seed(0)) - 2
    x, y = inputs.split(1, dim=1)
    return TensorDataset(inputs, torch.sin(2 * x) * torch.cos(y))


def train(epochs: int, checkpoint: Path, device: torch.device) -> None:
    torch.manual_seed(0)
    dataset = make_dataset()
    sampler = DistributedSampler(dataset)
    loader = DataLoader(dataset, batch_size=32, sampler=sampler)
    network = nn.Sequential(
        nn.Linear(2, 32), nn.GELU(), nn.Linear(32, 32), nn.GELU(), nn.Linear(32, 1)
    ).to(device)
    model = DistributedDataParallel(network)
    optimizer = AutoAdam(model.parameters(), average=True)  # which needs no schedule

    parts = {"network": network, "optimizer": optimizer}
    done = 0
    if checkpoint.exists():
        saved = torch.load(checkpoint, map_location="cpu")
        done = saved["epochs"]
        for name, part in parts.items():
            part.load_state_dict(saved[name])

    for epoch in range(done + 1, epochs + 1):
        sampler.set_epoch(epoch)
        optimizer.train()
        total = torch.zeros((), device=device)
        for inputs, targets in loader:
            optimizer.zero_grad()
            loss = nn.functional.mse_loss(model(inputs.to(device)), targets.to(device))
            loss.backward()
            optimizer.step()
            total += loss.detach()

        optimizer.eval()  # the checkpoint's network is the average; training resumes all the same
        dist.all_reduce(total)
        if dist.get_rank() == 0:
            # Write beside the checkpoint and rename, so that a kill never leaves half a file.
            state = {name: part.state_dict() for name, part in parts.items()}
            torch.save(state | {"epochs": epoch}, checkpoint.with_suffix(".partial"))
            checkpoint.with_suffix(".partial").replace(checkpoint)
            print(f"epoch {epoch}: loss {total / (len(loader) * dist.get_world_size()):.5f}")


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--checkpoint", type=Path, default="checkpoint.pt")
    options = parser.parse_args()

    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        train(options.epochs, options.checkpoint, device)
    finally:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
