"""torchdiffeq, whose adjoint method solves an ODE in its backward and leaves no graph."""

import pytest
import torch
from torch import nn

from tests.optim.contract.table import assert_close, ordinary, second_order
from torchopt_ext import least_squares

torchdiffeq = pytest.importorskip("torchdiffeq")


class Logistic(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate_and_capacity = nn.Parameter(torch.tensor([1.0, 1.5], dtype=torch.float64))

    def forward(self, time, size):
        rate, capacity = self.rate_and_capacity
        return rate * size * (1 - size / capacity)


@second_order
def test_newton_methods_fit_through_the_adjoint(row):
    model, times = Logistic(), torch.linspace(0, 3, 3, dtype=torch.float64)
    sizes = 2 / (1 + 3 * (-1.3 * times).exp())  # the solution for a rate of 1.3 and capacity of 2
    optimizer = row(model.parameters(), max_iter=7, tolerance_grad=1e-5)

    def loss():
        found = torchdiffeq.odeint_adjoint(model, sizes[0], times, rtol=1e-5)
        return (found - sizes).square().sum()

    with pytest.warns(UserWarning, match=r"OdeintAdjoint.*Finite differences"):
        optimizer.step(ordinary(optimizer, loss))
    assert_close(model.rate_and_capacity.tolist(), [1.3, 2.0], 1e-3)


@pytest.mark.slow
def test_a_batch_of_fits_through_an_adaptive_solver():
    """The problems share a step size, which couples them faintly."""
    time = torch.linspace(0, 2, 6, dtype=torch.float64)
    y = 2 * (-torch.linspace(0.5, 3, 5).double()[:, None] * time).exp() + 0.01 * torch.randn(5, 6)

    def solved(p, y):
        return torchdiffeq.odeint(lambda _, u: -p[..., 1] * u, p[..., 0], time).movedim(0, -1) - y

    def closed(p, y):
        return p[..., :1] * (-p[..., 1:] * time).exp() - y

    fits, right = (least_squares(f, [2, 1], args=(y,), batched=True) for f in (solved, closed))
    assert fits.success.all() and fits.nfev < 40
    torch.testing.assert_close(fits.x, right.x, atol=1e-5, rtol=0)
