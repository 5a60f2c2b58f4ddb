"""Learn to predict the edge costs of a shortest-path problem, with the SPO+ loss.

A linear model predicts the cost of each edge of a grid from a few features, and `linprog` finds
the cheapest path under the prediction. The true costs are not linear in the features, so the model
cannot be exact. Least squares spreads its errors evenly; SPO+ puts them where they do not change
the path. The task and the loss are from Elmachtoub and Grigas, "Smart 'Predict, then Optimize'",
arXiv:1710.08005.

    python examples/shortest_path.py
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchopt_ext import AutoAdam, LinprogResult, linprog

FEATURES = 5


class Grid:
    """Paths from one corner of a square grid to the opposite one, moving right or down."""

    def __init__(self, side: int) -> None:
        nodes = torch.arange(side * side).view(side, side)
        tails = torch.cat([nodes[:, :-1].flatten(), nodes[:-1].flatten()])
        heads = torch.cat([nodes[:, 1:].flatten(), nodes[1:].flatten()])
        identity = torch.eye(side * side)
        self.edges = len(tails)
        self.outflow = identity[:, tails] - identity[:, heads]  # a row for each node
        self.supply = identity[0] - identity[-1]

    def shortest_paths(self, costs: Tensor) -> LinprogResult:
        """`x` is 1 on the edges of each path, and `fun` is its cost."""
        return linprog(costs, A_eq=self.outflow, b_eq=self.supply)


def spo_plus(grid: Grid, predicted: Tensor, costs: Tensor, best_paths: Tensor) -> Tensor:
    """A convex upper bound on what the path under `predicted` costs beyond the best path."""
    contrast = 2 * predicted - costs
    return (contrast * best_paths).sum(-1) - grid.shortest_paths(contrast).fun


def regret(grid: Grid, predicted: Tensor, costs: Tensor) -> float:
    """What the paths under `predicted` cost beyond the best paths, as a share of the latter."""
    paid = (costs * grid.shortest_paths(predicted.detach()).x).sum()
    return float(paid / grid.shortest_paths(costs).fun.sum() - 1)


def make_data(count: int, edges: int) -> tuple[Tensor, Tensor]:
    """Features, and noisy costs that are a polynomial of degree 6 in them."""
    features = torch.randn(count, FEATURES)
    weights = torch.randint(2, (FEATURES, edges)) / FEATURES**0.5
    costs = ((features @ weights + 3) ** 6 + 1) * (0.75 + 0.5 * torch.rand(count, edges))
    return features, costs / costs.mean()


def train(
    features: Tensor, edges: int, loss: Callable[[Tensor, Tensor], Tensor], epochs: int
) -> nn.Module:
    """`loss` takes the predicted costs of a batch, and the indices of its samples."""
    model = nn.Linear(FEATURES, edges)
    optimizer = AutoAdam(model.parameters(), average=True)
    for _ in range(epochs):
        for batch in torch.randperm(len(features)).split(100):
            optimizer.zero_grad()
            loss(model(features[batch]), batch).mean().backward()
            optimizer.step()
    optimizer.eval()  # puts the averaged weights into the model
    return model


def compare(side: int = 5, samples: int = 1000, epochs: int = 10) -> dict[str, float]:
    """The regret on new data after training with each loss."""
    grid = Grid(side)
    features, costs = make_data(2 * samples, grid.edges)
    (features, new_features), (costs, new_costs) = features.chunk(2), costs.chunk(2)
    best_paths = grid.shortest_paths(costs).x
    losses: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
        "least squares": lambda predicted, i: (predicted - costs[i]).square(),
        "SPO+": lambda predicted, i: spo_plus(grid, predicted, costs[i], best_paths[i]),
    }
    models = {name: train(features, grid.edges, loss, epochs) for name, loss in losses.items()}
    return {name: regret(grid, model(new_features), new_costs) for name, model in models.items()}


if __name__ == "__main__":
    torch.manual_seed(0)
    for name, excess in compare().items():
        print(f"{name}: paths cost {excess:.1%} more than the best")
