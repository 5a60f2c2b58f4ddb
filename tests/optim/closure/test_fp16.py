"""A line search with a `GradScaler`. In float64, which autocast leaves alone, it only scales."""

import copy
import math
import warnings
from functools import partial

import pytest
import torch
from torch import nn

from tests.optim.contract.table import (
    TABLE,
    assert_close,
    assert_same,
    batch,
    error,
    flat,
    network,
    ordinary,
    reference,
    searching,
    train,
)
from torchopt_ext import LBFGS, Newton, NewtonCG, Status

FLOAT = torch.float32
some = pytest.mark.parametrize("row", [TABLE[0], TABLE[2], TABLE[5]], ids=lambda row: row.name)


def attached(row, model, scale=1024.0, scaler_options=None, **options):
    optimizer = row(model.parameters(), **options)
    optimizer.attach(scaler=(scaler := torch.GradScaler("cpu", scale, **scaler_options or {})))
    return optimizer, scaler


def scaling(scaler, then=lambda optimizer: None):
    def form(optimizer, loss):
        def closure():
            optimizer.zero_grad()
            scaler.scale(value := loss()).backward()
            then(optimizer)
            return value

        return closure

    return form


def in_half(model, x, y):
    with torch.autocast(x.device.type, torch.float16):
        return error(lambda x: model(x).float(), x, y)


@pytest.mark.slow
@searching
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["scaled", "unscaled by the closure", "ordinary", "loss only"])
def test_the_scale_changes_no_step(row, form):
    optimizer, scaler = attached(row, model := network(), scaler_options={"growth_interval": 1})
    closure = {
        "scaled": scaling(scaler),
        "unscaled by the closure": scaling(scaler, scaler.unscale_),
        "ordinary": ordinary,
        "loss only": lambda _, loss: loss,
    }[form]
    assert_close(train(model, optimizer, closure=closure), reference(row))
    assert scaler.get_scale() == 1024 * 2**3


def test_clipping_is_ignored_whatever_the_scale():
    optimizer, scaler = attached(TABLE[2], model := network(), scale=1000.0)

    def clip(optimizer):
        scaler.unscale_(optimizer)
        nn.utils.clip_grad_norm_(model.parameters(), 0.01)

    with pytest.warns(UserWarning, match="clipping is ignored"):
        found = train(model, optimizer, closure=scaling(scaler, clip))
    assert_close(found, reference(TABLE[2]), 1e-5)


def test_the_scalers_own_step_and_update_work_too():
    optimizer, scaler = attached(
        TABLE[2], model := network(), scaler_options={"growth_interval": 3}
    )
    for index in range(3):
        scaler.step(optimizer, scaling(scaler)(optimizer, partial(error, model, *batch(index))))
        scaler.update()
    assert_close(flat(model.parameters()), reference(TABLE[2]))
    assert scaler.get_scale() == 2048


@searching
@pytest.mark.filterwarnings("error")
def test_an_overflow_at_the_start_lowers_the_scale_and_changes_nothing_else(row):
    optimizer, scaler = attached(row, model := network(dtype=FLOAT))
    weights = train(model, optimizer, [0], scaling(scaler), in_half)
    state = copy.deepcopy(optimizer.state_dict()["state"])
    scaler.update(2.0**40)
    assert_same(train(model, optimizer, [1], scaling(scaler), in_half), weights)
    assert_same(optimizer.state_dict()["state"], state)
    assert scaler.get_scale() == 2.0**39 and optimizer.report.status is Status.SKIPPED


def test_a_gradient_that_no_scale_makes_finite_is_pointed_out():
    x = torch.zeros(1, requires_grad=True)
    optimizer, _ = attached(LBFGS, nn.ParameterList([x]), scale=2.0)
    optimizer.step(lambda: optimizer.param_groups[0]["params"][0].sqrt().sum())
    with pytest.warns(UserWarning, match="NaN or infinity"):
        optimizer.step(lambda: optimizer.param_groups[0]["params"][0].sqrt().sum())


@searching
def test_an_overflow_at_a_lower_trial_point_changes_the_scale_and_not_the_steps(row):
    """From near the top of a cosine the slope grows thirtyfold on the way down."""

    def descend(scale):
        model = nn.ParameterList([torch.tensor([0.03], dtype=torch.float64)])
        optimizer, scaler = attached(row, model, scale)

        def loss():
            x = 1 * model[0]
            x.register_hook(lambda grad: grad.where(grad.abs() < 65504, torch.inf))
            return x.cos().sum()

        for _ in range(8):
            optimizer.step(loss)
        return model[0].cos().item(), scaler.get_scale()

    value, scale = descend(2.0**20)
    assert value == pytest.approx(-1, abs=1e-4) and descend(1.0)[0] == pytest.approx(-1, abs=1e-4)
    assert 1 < scale <= 2.0**20


@pytest.mark.parametrize("recompute", [False, True])
@pytest.mark.parametrize("cls", [Newton, NewtonCG])
@pytest.mark.parametrize(
    ("factor", "distance", "scale"),
    [(1, 1, 2.0**10), (1e-9, 1, 2.0**40), (1e4, 1, 2.0**-4), (1, 1e-3, 2.0**20)],
    ids=["usual", "tiny loss", "huge loss", "a product that overflows where the gradient does not"],
)
def test_newtons_step_solves_a_linear_fit_in_fp16(cls, recompute, factor, distance, scale):
    x = torch.randn(64, 6) * torch.linspace(1, 3, 6)
    answer, model = distance * torch.randn(1, 6), nn.Linear(6, 1, bias=False)
    nn.init.zeros_(model.weight)
    optimizer, scaler = attached(cls, model, scale, recompute=recompute)
    optimizer.step(scaling(scaler)(optimizer, lambda: factor * in_half(model, x, x @ answer.T)))
    assert (model.weight - answer).abs().max() < 0.01 * distance


@pytest.mark.parametrize("recompute", [False, True])
@pytest.mark.parametrize("cls", [Newton, NewtonCG])
def test_a_product_that_overflows_however_short_the_vector_lowers_the_scale(cls, recompute):
    """The scaled gradient of tanh's output is 49,000 here, and the second derivative doubles it."""

    def step(scale):
        model = nn.ParameterList([torch.tensor([1.0])])
        optimizer, scaler = attached(cls, model, scale, recompute=recompute, line_search="none")
        optimizer.step(lambda: (-1.5 * model[0].half().tanh().float() + model[0] ** 2).sum())
        return model[0].item(), scaler.get_scale()

    found, scale = step(2.0**15)
    slope = 1.5 / math.cosh(1) ** 2
    assert found == pytest.approx(1 - (2 - slope) / (2 + 2 * slope * math.tanh(1)), abs=2e-3)
    assert scale < 2.0**15


@pytest.mark.slow
@some
def test_gradients_that_fp16_would_round_to_zero_still_teach(row):
    def final_error(scale):
        optimizer, scaler = attached(row, model := network(dtype=FLOAT), scale)
        with warnings.catch_warnings(action="ignore"):
            train(model, optimizer, [0] * 12, scaling(scaler), lambda *a: 1e-9 * in_half(*a))
        return error(model.double(), *batch())

    assert final_error(2.0**36) < 0.7 * final_error(1.0)


def test_a_scaler_that_was_not_attached_is_named_and_a_disabled_one_does_nothing():
    model, scaler = network(), torch.GradScaler("cpu")
    optimizer, before = TABLE[2](model.parameters()), flat(model.parameters())
    with pytest.raises(RuntimeError, match=r"optimizer\.attach\(scaler=scaler\)"):
        train(model, optimizer, closure=scaling(scaler))
    assert_same(flat(model.parameters()), before)
    with pytest.raises(TypeError, match="GradScaler, not a float"):
        optimizer.attach(scaler=1024.0)
    optimizer.attach(scaler=(disabled := torch.GradScaler("cpu", enabled=False)))
    assert_same(train(model, optimizer, closure=scaling(disabled)), reference(TABLE[2]))


def test_a_scaler_that_only_lies_beside_the_optimizer_is_left_alone():
    class Trainer:
        def __init__(self, model):
            self.optimizer, self.scaler = TABLE[2](model.parameters()), torch.GradScaler("cpu")
            torch.optim.lr_scheduler.StepLR(self.optimizer, 1)  # this too replaces `step`

    trainer = Trainer(model := network())
    train(model, trainer.optimizer, [0])
    assert trainer.scaler.state_dict()["_growth_tracker"] == 0


@pytest.fixture
def fit_in_fp16():
    pl = pytest.importorskip("lightning.pytorch")
    from tests.optim.contract.module import fit
    from torchopt_ext.lightning import OptimizerSupport

    def run(module, batches=None, scale=1024.0, **options):
        scaler = torch.GradScaler("cpu", scale, growth_interval=2)
        plugin = pl.plugins.MixedPrecision("16-mixed", "cpu", scaler)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            return fit(module, batches, plugins=plugin, callbacks=OptimizerSupport(), **options)

    return run


@pytest.mark.slow
@searching
@pytest.mark.parametrize("count", [1, 4])
def test_under_lightning_the_scale_changes_no_step(fit_in_fp16, row, count):
    from tests.optim.contract.module import Module

    parts = [p for i in range(3) for p in zip(*(t.chunk(count) for t in batch(i)), strict=True)]
    with pytest.warns(UserWarning, match="clipping is ignored"):
        found = fit_in_fp16(
            Module(row), parts, accumulate_grad_batches=count, gradient_clip_val=0.01
        )
    assert_close(found, reference(row))


@pytest.mark.slow
def test_manual_optimization_keeps_its_closure(fit_in_fp16):
    from tests.optim.contract.module import Module

    class Manual(Module):
        automatic_optimization = False

        def training_step(self, data, index):
            def closure():
                self.optimizers().zero_grad()
                self.manual_backward(loss := error(self.model, *data))
                return loss

            self.optimizers().step(closure)

    assert_close(fit_in_fp16(Manual(TABLE[5])), reference(TABLE[5]))


@pytest.mark.slow
@some
@pytest.mark.filterwarnings("error:.*NaN or infinity")
def test_under_lightning_it_learns_from_too_high_a_scale_and_resumes(fit_in_fp16, row, tmp_path):
    from tests.optim.contract.module import Module

    data = batch(dtype=FLOAT)
    halves = 5 * list(zip(*(part.chunk(2) for part in data), strict=True))

    def run(epochs, **options):
        module = Module(row, network(dtype=FLOAT))
        fit_in_fp16(
            module, halves, 2.0**22, accumulate_grad_batches=2, max_epochs=epochs, **options
        )
        return module, module.trainer.precision_plugin.scaler.state_dict()

    run(1)[0].trainer.save_checkpoint(tmp_path / "last.ckpt")
    (resumed, its_scale), (whole, scale) = run(3, ckpt_path=tmp_path / "last.ckpt"), run(3)
    assert_same(resumed.state_dict(), whole.state_dict())
    assert its_scale == scale and scale["scale"] < 2.0**22
    assert error(whole.model, *data) < 0.8 * error(network(dtype=FLOAT), *data)
