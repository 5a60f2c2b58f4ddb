"""The SPO+ example, against a list of all the paths."""

import itertools

import pytest
import torch

from examples.shortest_path import Grid, compare, spo_plus
from tests.lp.helpers import close


def test_the_loss_and_its_gradient_are_those_of_the_paper():
    grid = Grid(3)
    subsets = torch.tensor(list(itertools.product([0.0, 1.0], repeat=grid.edges)))
    paths = subsets[(subsets @ grid.outflow.T == grid.supply).all(1)]
    assert len(paths) == 6
    costs, predicted = torch.rand(20, grid.edges), torch.randn(20, grid.edges, requires_grad=True)

    def cheapest(weights):
        return paths[(weights @ paths.T).argmin(1)]

    best, rival = cheapest(costs), cheapest(2 * predicted - costs)
    loss = spo_plus(grid, predicted, costs, best)
    close(loss, ((2 * predicted - costs) * (best - rival)).sum(1), 1e-5)
    close(torch.autograd.grad(loss.sum(), predicted)[0], 2 * (best - rival), 1e-5)
    assert (loss >= (costs * (cheapest(predicted) - best)).sum(1) - 1e-5).all()


@pytest.mark.slow
def test_spo_plus_finds_cheaper_paths_than_least_squares():
    regrets = compare(side=4, samples=400)
    assert 0 <= regrets["SPO+"] < 0.8 * regrets["least squares"]
