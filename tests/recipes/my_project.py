"""A user's models and data, which know nothing of torchopt_ext."""

from pathlib import Path

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset


def line(slope=3.0, batch_size=8):
    x = torch.linspace(-1, 1, 16).unsqueeze(1)
    return DataLoader(TensorDataset(x, slope * x + 1), batch_size)


class Net(L.LightningModule):
    def __init__(self, bias: bool = True, note: str = "", scale: float = 1.0):
        super().__init__()
        self.save_hyperparameters()
        self.linear = nn.Linear(1, 1, bias)

    def loss(self, stage, batch):
        loss = nn.functional.mse_loss(self.linear(batch[0]), batch[1])
        self.log(f"{stage}_loss", loss)
        return loss

    def training_step(self, batch):
        return self.loss("train", batch)

    def validation_step(self, batch):
        self.loss("val", batch)

    def test_step(self, batch):
        self.loss("test", batch)


class Data(L.LightningDataModule):
    def __init__(self, slope: float = 3.0, batch_size: int = 8):
        super().__init__()
        self.slope, self.batch_size = slope, batch_size

    def train_dataloader(self):
        return line(self.slope, self.batch_size)

    val_dataloader = test_dataloader = train_dataloader


class FromFile(Data):
    def __init__(self, file: Path):
        super().__init__()
        self.save_hyperparameters()
        self.slope = float(file.read_text())


class Stream(L.LightningDataModule):
    class Rows(IterableDataset):
        def __iter__(self):
            return iter(line().dataset)

    def train_dataloader(self):
        return DataLoader(self.Rows(), 8)


class Counting(L.LightningDataModule):
    """Its loader keeps its own place, as torchdata's StatefulDataLoader does."""

    class Loader:
        def __init__(self):
            self.batches, self.read = list(line(batch_size=4)), 0

        def __len__(self):
            return len(self.batches)

        def __iter__(self):
            while True:
                self.read += 1
                yield self.batches[(self.read - 1) % 3]

        def state_dict(self):
            return {"read": self.read}

        def load_state_dict(self, state):
            self.read = state["read"]

    def train_dataloader(self):
        return self.Loader()


class Complete(Net):
    """Has its own loaders, optimizer and schedule."""

    def train_dataloader(self):
        return line(-2.0, 16)

    test_dataloader = val_dataloader = train_dataloader

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), lr=0.25)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)]


class Untyped(Complete):
    """No annotations, and a module among its hyperparameters."""

    def __init__(self, width, activation: nn.Module | None = None):
        super().__init__()
        self.save_hyperparameters()
        self.linear = nn.Sequential(nn.Linear(1, width), activation, nn.Linear(width, 1))


class Manual(Complete):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch):
        optimizer = self.optimizers()
        optimizer.zero_grad()
        self.manual_backward(self.loss("train", batch))
        optimizer.step()


class Spoilt(Complete):
    """From step `start` on, its loss or gradient is NaN. Or it skips the steps before that one."""

    def __init__(self, start: int = 0, part: str = "loss"):
        super().__init__()
        self.start, self.part = start, part

    def train_dataloader(self):
        return line(-2.0, 4)

    def training_step(self, batch):
        loss = self.loss("train", batch)
        if self.part == "skip":
            return None if self.trainer.fit_loop.total_batch_idx < self.start else loss
        if self.global_step < self.start:
            return loss
        return loss * torch.nan if self.part == "loss" else loss + (0 * loss).sqrt()


class Broken(Complete):
    def training_step(self, batch):
        return self.linear(batch[0].T)
