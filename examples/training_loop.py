"""An ordinary training loop with AutoAdam. Put in your own model and data.

Run it with `python training_loop.py`. It needs only torch and torchopt_ext.
"""

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchopt_ext import AutoAdam

EPOCHS = 15


def spirals(count: int) -> tuple[Tensor, Tensor]:
    """Points on three interleaved spirals, and the number of the spiral that each lies on."""
    labels, radius = torch.randint(3, (count,)), 0.2 + torch.rand(count)
    angle = 6 * radius + 2 * torch.pi * labels / 3 + 0.2 * torch.randn(count)
    return radius[:, None] * torch.stack([angle.cos(), angle.sin()], dim=1), labels


def main() -> None:
    torch.manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    loader = DataLoader(TensorDataset(*spirals(1024)), batch_size=32, shuffle=True)
    val_inputs, val_labels = (tensor.to(device) for tensor in spirals(512))
    model = nn.Sequential(
        nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 3)
    ).to(device)

    # No learning rate to choose, and no schedule: an average of the weights takes its place.
    optimizer = AutoAdam(model.parameters(), average=True)

    for epoch in range(1, EPOCHS + 1):
        model.train()
        optimizer.train()
        for inputs, labels in loader:
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(inputs.to(device)), labels.to(device))
            loss.backward()
            optimizer.step()

        model.eval()
        optimizer.eval()  # puts the average into the model, to score or to save
        with torch.no_grad():
            accuracy = (model(val_inputs).argmax(1) == val_labels).float().mean()
        print(f"epoch {epoch}: validation accuracy {accuracy:.1%}")


if __name__ == "__main__":
    main()
