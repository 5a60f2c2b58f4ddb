"""Newton and NewtonCG, against Hessians from torch.func and closed forms."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from torch import nn

from tests.optim.contract.table import assert_close, ordinary
from tests.optim.running import Run, logistic, quadratic, rosenbrock
from torchopt_ext import Newton, NewtonCG, Status
from torchopt_ext.optim.curvature import equilibration

both = pytest.mark.parametrize("cls", [Newton, NewtonCG])


def newton_step(f, x):
    x = x.detach()
    return x - torch.linalg.solve(torch.func.hessian(f)(x), torch.func.grad(f)(x))


@both
@pytest.mark.parametrize("n", [3, 40])
def test_the_bare_step_is_the_textbook_one(cls, n):
    f = logistic(n)
    run = Run(cls, f, torch.full((n,), 0.05), line_search="none", weight_decay=0.1)
    expected = newton_step(lambda x: f(x) + 0.05 * x @ x, run.x)
    run.step()
    assert_close(run.x.detach(), expected)


@pytest.mark.parametrize("chunk_size", [1, 2, 100])
def test_chunks_do_not_change_the_hessian(chunk_size):
    run = Run(Newton, logistic(5), [0.1] * 5, chunk_size=chunk_size)
    expected = newton_step(run.f, run.x)
    assert run.step() == approx(expected.tolist(), rel=1e-12)


def test_a_reused_factorisation_gives_the_same_steps():
    run, rebuilt = Run(Newton, logistic(120, rows=2000), [0] * 120), []
    for _ in range(8):
        expected, start = newton_step(run.f, run.x), run.x.detach().clone()
        run.step()
        assert_close(run.x.detach(), start.lerp(expected, run.report.step_size))
        rebuilt += [run.report.details["rebuilt"]] if run.report.iterations else []
    assert rebuilt[0] and not rebuilt[-1]
    run.f = quadratic(120)[0]
    expected = newton_step(run.f, run.x)
    assert run.step() == approx(expected.tolist(), abs=1e-7)


@pytest.mark.slow
@both
@given(
    st.lists(st.sampled_from([-3.0, -1e-3, 0.0, 1e-3, 2.0]), min_size=2, max_size=40),
    st.integers(0, 99),
)
def test_any_hessian_gives_descent(cls, eigenvalues, seed):
    _, a, b = quadratic(len(eigenvalues), seed=seed)
    q = torch.linalg.eigh(a).eigenvectors
    h = q * torch.tensor(eigenvalues, dtype=torch.float64) @ q.T
    run = Run(cls, lambda x: x @ h @ x / 2 + b @ x + (x**4).sum(), torch.zeros_like(b))
    run.step()
    assert run.report.loss < 0


@both
@pytest.mark.parametrize("n", [2, 60])
@pytest.mark.parametrize("offset", [0.0, 1.0], ids=["on it", "heading for it"])
def test_a_saddle_is_left(cls, n, offset):
    def f(x):
        return x[0] ** 4 / 4 - x[0] ** 2 / 2 + x[1:].square().sum() / 2

    run = Run(cls, f, [0] + [offset] * (n - 1), max_iter=50)
    assert abs(run.step()[0]) == approx(1)
    assert run.report.status is Status.CONVERGED


def test_bare_newton_says_that_it_found_a_saddle():
    run = Run(Newton, lambda x: x[0] ** 2 - x[1] ** 2, [1, 1], line_search="none", max_iter=5)
    assert run.step() == [0, 0]
    assert run.report.status is Status.NOT_A_MINIMUM


@pytest.mark.slow
@both
@pytest.mark.parametrize("pairs", [1, 20])
def test_parameters_of_wildly_different_scales(cls, pairs):
    scales = torch.logspace(-8, 8, 2 * pairs, dtype=torch.float64)[torch.randperm(2 * pairs)]
    start = torch.tensor([-1.2, 1], dtype=torch.float64).repeat_interleave(pairs) * scales
    run = Run(cls, lambda x: rosenbrock((x / scales).view(2, -1)).sum(), start, max_iter=500)
    run.step()
    assert_close(run.x.detach() / scales, torch.ones_like(scales), 1e-9)
    assert run.report.status is Status.CONVERGED


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_newton_cg_with_one_parameter_in_other_units(unit):
    f, a, b = quadratic(40)
    units = torch.ones_like(b).index_fill(0, torch.tensor(7), unit)
    run = Run(NewtonCG, lambda x: f(x / units), [0] * 40, max_iter=200)
    run.step()
    assert_close(run.x.detach() / units, torch.linalg.solve(a, b), 1e-9)
    assert run.report.status is Status.CONVERGED


@pytest.mark.slow
def test_newton_cg_does_not_take_nearly_dead_units_for_a_change_of_units():
    x = torch.randn(1000, 30) + 1
    labels = (x[:, :10] + x[:, 10:20].square()).argmax(1)

    def final_loss(cls, steps, **options):
        torch.manual_seed(4)
        model = nn.Sequential(nn.Linear(30, 64), nn.ReLU(), nn.Linear(64, 10))
        optimizer = cls(model.parameters(), **options)
        closure = ordinary(optimizer, lambda: nn.functional.cross_entropy(model(x), labels))
        return [optimizer.step(closure) for _ in range(steps)][-1].item()

    assert final_loss(NewtonCG, 30) < final_loss(torch.optim.SGD, 300, lr=0.1)


def test_newton_does_not_saturate_a_network():
    x, y, model = torch.randn(3, 4, 4), torch.randn(3, 4, 4), nn.LSTM(4, 4)
    optimizer = Newton(model.parameters(), max_iter=10)
    start = optimizer.step(lambda: (model(x)[0] - y).square().mean())
    assert optimizer.report.loss < start / 2
    assert max(param.abs().max() for param in model.parameters()) < 1000


def test_a_tiny_row_that_is_partly_rounding_is_not_scaled_up():
    rows = torch.tensor([1, 1e-16, 1e-16], dtype=torch.float64)
    error = torch.tensor([0, 0, 3e-3], dtype=torch.float64)

    def product(z):
        return rows * z * (1 + error * (1e6 * z).sin())

    probes = torch.randn(3, 3, dtype=torch.float64)
    assert equilibration.noisy_rows(product, probes).tolist() == [False, False, True]


@both
def test_a_valley_of_minima_converges(cls):
    run = Run(cls, lambda x: (x.sum() - 1) ** 2, [3, 4], max_iter=20)
    assert run.step() == approx([0, 1], abs=1e-6)
    assert run.report.status is Status.CONVERGED


def test_the_pseudo_inverse_takes_the_shortest_step():
    run = Run(Newton, lambda x: (x[0] + 2 * x[1] - 5) ** 2, [0, 0], pseudo_inverse=True)
    assert run.step() == approx([1, 2])


def test_a_singular_hessian_with_a_slope_along_it():
    def f(x):
        return x[0] ** 2 + 3 * x[1]

    run = Run(Newton, f, [1, 1], pseudo_inverse=True, condition_number=True, max_iter=5)
    assert run.step() == [0, 1]
    assert run.report.status is Status.SINGULAR
    assert run.report.details["condition_number"] == torch.inf
    run = Run(Newton, f, [1, 1], line_search="none")
    assert (run.step(), run.report.status) == ([1, 1], Status.SINGULAR)


def test_the_condition_number():
    run = Run(Newton, quadratic(5, condition=1234)[0], [0] * 5, condition_number=True)
    run.step()
    assert run.report.details["condition_number"] == approx(1234)


def reference_network():
    return nn.Sequential(nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))


def test_newton_refuses_a_large_model_at_once():
    with pytest.raises(ValueError, match=r"101,770 parameters takes 41.4 GB.*NewtonCG"):
        Newton(reference_network().parameters())
    with pytest.raises(ValueError, match="max_parameters"):
        Run(Newton, torch.sum, [0] * 5001)
    Run(Newton, torch.sum, [0] * 5001, max_parameters=6000)


def test_newton_cg_trains_the_reference_network_on_mini_batches():
    model, centres = reference_network(), torch.randn(10, 784) / 5
    optimizer = NewtonCG(model.parameters())

    def sample():
        labels = torch.randint(10, (128,))
        return centres[labels] + torch.randn(128, 784), labels

    for _ in range(25):
        x, y = sample()
        optimizer.step(
            ordinary(optimizer, lambda x=x, y=y: nn.functional.cross_entropy(model(x), y))
        )
    x, y = sample()
    assert (model(x).argmax(1) == y).float().mean() > 0.9


def test_newton_cg_converges_superlinearly():
    run = Run(NewtonCG, logistic(50), [0] * 50, max_iter=15, tolerance_grad=1e-12)
    run.step()
    assert run.report.status is Status.CONVERGED


@pytest.mark.slow
def test_newton_cg_preconditions_itself():
    f, _, _ = quadratic(150, condition=1e4)

    def products(history_size):
        run, total = Run(NewtonCG, f, [0] * 150, tolerance_grad=1e-8, history_size=history_size), 0
        while run.report is None or run.report.status is Status.RUNNING:
            run.step()
            total += run.report.details.get("cg_iterations", 0)
        assert run.report.status is Status.CONVERGED
        return total

    assert products(None) < products(1) / 2
