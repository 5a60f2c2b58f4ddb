import math
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from scipy.integrate import solve_ivp

import torchopt_ext
from torchopt_ext.recipes.errors import UsageError
from torchopt_ext.recipes.pinn import PINN, Burgers, exact_solution, gradient

SHORT = "fit --config pinn --model.adam_epochs 2 --model.steps_per_epoch 1 --trainer.max_epochs"


def test_the_exact_solution_solves_the_problem():
    model = PINN().double()
    ends = torch.tensor([[-1.0], [1.0]], dtype=torch.float64)
    assert not model(ends).any()
    assert exact_solution(ends).abs().max() < 1e-15
    model.forward = exact_solution
    figures = model.measure(model.grid(50))
    assert figures["loss"] < 1e-25
    assert figures["error"] == 0


@pytest.mark.slow
def test_adam_gives_way_to_the_chosen_optimizer(run, scalars):
    cli = run("fit --config pinn --model.adam_epochs 4 --trainer.max_epochs 5")
    assert type(cli.trainer.optimizers[0]) is torchopt_ext.LBFGS
    logged = scalars(cli.folder)
    assert logged["train/closure_calls"][99] == 100
    assert list(logged["optimizer/loss"]) == list(range(104, 125, 5))
    assert logged["val/error"][124] < min(1e-4, logged["val/error"][99] / 30)


@pytest.mark.slow
@pytest.mark.parametrize("epochs", [1, 2, 3], ids=["before", "at", "after"])
def test_a_run_resumes_exactly_on_either_side_of_the_switch(run, epochs):
    whole = run(SHORT, 4)
    resumed = run("fit --trainer.max_epochs 4 --ckpt_path", run(SHORT, epochs).checkpoint)
    assert type(resumed.trainer.optimizers[0]) is torchopt_ext.LBFGS
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
def test_a_loss_made_of_derivatives_works_in_validation_and_test(run):
    fitted = run(SHORT, 1)
    for command, prefix, cells in (("validate", "val", 500), ("test", "test", 1001)):
        logged = run(f"{command} --ckpt_path", fitted.checkpoint).trainer.callback_metrics
        for name, value in fitted.model.measure(fitted.model.grid(cells)).items():
            assert logged[f"{prefix}/{name}"].item() == pytest.approx(value.item())


@pytest.mark.slow
def test_the_bfgs_config_hands_over_to_bfgs(run):
    cli = run(SHORT.replace("pinn", "pinn_bfgs"), 8)
    assert type(cli.trainer.optimizers[0]) is torchopt_ext.BFGS
    assert cli.trainer.callback_metrics["val/error"] < 1e-4


def fitted(cls, steps=6):
    torch.manual_seed(0)
    model = cls(width=8, depth=1, points=24, steps_per_epoch=steps, adam_epochs=0)
    model.make_optimizer = torchopt_ext.BFGS
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(accelerator="cpu", precision="64-true", max_epochs=1, **quiet)
    trainer.fit(model)
    return model, trainer.callback_metrics


class Exponential(PINN):
    def source_term(self, x):
        return -x.exp()

    def exact_solution(self, x):
        return x.exp()


class OnlyTheSource(PINN):
    def source_term(self, x):
        return 2


class Nonlinear(PINN):
    def equation(self, x, u):
        return gradient(gradient(u, x), x) - 2 * u**3

    def boundary_values(self):
        return 1 / 2, 1 / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cls", "solution"),
    [
        (Exponential, torch.exp),
        (OnlyTheSource, lambda x: 1 - x**2),
        (Nonlinear, lambda x: 1 / (x + 3)),
    ],
)
def test_a_subclass_solves_its_own_equation(cls, solution):
    model, metrics = fitted(cls)
    x = torch.linspace(-1, 1, 11, dtype=torch.float64)[:, None]
    torch.testing.assert_close(model(x), solution(x), rtol=0, atol=1e-4)
    if cls is Exponential:
        assert metrics["val/error"] < 1e-4
    else:
        assert "val/error" not in metrics


def test_a_solution_of_another_equation_gets_a_warning():
    class WrongSign(Exponential):
        def source_term(self, x):
            return x.exp()

    with pytest.warns(UserWarning, match="does not solve the equation"):
        fitted(WrongSign, steps=1)


@pytest.mark.parametrize("method", ["source_term", "exact_solution"])
def test_a_shape_that_would_broadcast_raises(method):
    flat = type("Flat", (Exponential,), {method: lambda self, x: x[:, 0].exp()})
    with pytest.raises(UsageError, match=r"\(points, 1\)"):
        fitted(flat)


def test_more_inputs_without_a_grid_for_them_raise():
    with pytest.raises(UsageError, match="2 inputs, but its grid has 1"):
        fitted(type("Plane", (PINN,), {"inputs": 2}))


def test_a_gradient_at_detached_points_raises_and_is_not_zero():
    x = torch.ones(3, 1)
    with pytest.raises(UsageError, match="requires_grad_"):
        gradient(x.sin(), x)


def test_the_cole_hopf_solution_solves_burgers_equation():
    model = Burgers().double()
    model.forward = model.exact_solution
    assert model.residual(model.grid(101)[0])[0].abs().max() < 1e-10


def test_the_cole_hopf_solution_matches_a_spectral_solver():
    model, x, time = Burgers(), np.linspace(-1, 1, 1024, endpoint=False), 0.4
    k = math.pi * np.arange(513)

    def rate(_, u):
        change = -0.5j * k * np.fft.rfft(u * u) - 0.01 / math.pi * k**2 * np.fft.rfft(u)
        return np.fft.irfft(change)

    u = solve_ivp(rate, (0, time), -np.sin(math.pi * x), rtol=1e-7, atol=1e-9).y[:, -1]
    points = torch.tensor(np.stack([x, np.full_like(x, time)], axis=1))
    assert model.exact_solution(points)[:, 0].numpy() == pytest.approx(u, abs=1e-5)


def test_the_burgers_network_meets_the_initial_and_boundary_conditions():
    model = Burgers().double()
    edge = torch.tensor([[-1, 0.3], [1, 0.9], [0.4, 0], [-0.7, 0]], dtype=torch.float64)
    torch.testing.assert_close(model(edge), model.exact_solution(edge), rtol=0, atol=1e-13)


def test_burgers_points_are_new_each_epoch_and_follow_the_residual():
    model = Burgers(points=400)
    model.equation = lambda x, u: (x[:, :1] > 0.8).float()
    points = model.collocation_points(0)
    assert 0.4 < (points[:, 0] > 0.8).float().mean() < 0.6
    assert not torch.equal(points, model.collocation_points(1))


@pytest.mark.slow
def test_burgers_resumes_exactly_with_new_points_in_each_epoch(run):
    short = (
        "fit --config burgers --model.adam_epochs 1 --model.steps_per_epoch 1 --model.points 50 "
        "--model.width 4 --optimizer.max_iter 3 --trainer.max_epochs"
    )
    whole = run(short, 3)
    resumed = run("fit --trainer.max_epochs 3 --ckpt_path", run(short, 2).checkpoint)
    assert resumed.trainer.optimizers[0].report.details["updates"] == 6
    assert "val/error" in resumed.trainer.callback_metrics
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
def test_the_standalone_example_solves_the_heat_equation(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["pinn.py", "--steps", "2"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/pinn.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1]) < 1e-4
