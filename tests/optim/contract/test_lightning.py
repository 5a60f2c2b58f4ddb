"""An unmodified LightningModule under automatic optimization."""

import warnings

import pytest
import torch
from torch import nn

from tests.optim.contract.table import (
    assert_close,
    assert_same,
    batch,
    error,
    every,
    flat,
    network,
    reference,
    searching,
    single_call,
    train,
)

pytest.importorskip("lightning")
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import MixedPrecision

from tests.optim.contract.module import Module, fit
from torchopt_ext.lightning import SupplyLoss

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@every
def test_it_matches_a_plain_loop(row):
    assert_same(fit(Module(row)), reference(row))


@every
def test_a_training_step_may_return_none(row):
    class Skipping(Module):
        def training_step(self, data, index):
            return None if index % 2 == 0 else super().training_step(data, index)

    model = network()
    expected = train(model, row(model.parameters()), [1, 3])
    assert_same(fit(Skipping(row), [batch(index) for index in range(5)]), expected)


@pytest.mark.slow
@searching
@pytest.mark.parametrize("algorithm", ["norm", "value"])
def test_clipping_is_ignored_and_said_once(row, algorithm):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(Module(row), gradient_clip_val=0.01, gradient_clip_algorithm=algorithm)
    assert sum("clipping is ignored" in str(warning.message) for warning in caught) == 1
    assert_same(result, reference(row))


@pytest.mark.slow
@every
def test_bf16_mixed(row):
    module, data = Module(row, network(dtype=torch.float32)), batch(dtype=torch.float32)
    before = error(module.model, *data)
    fit(module, [data] * 10, precision="bf16-mixed")
    assert error(module.model, *data) < 0.97 * before


def halves():
    return [half for i in range(3) for half in zip(*(p.chunk(2) for p in batch(i)), strict=True)]


def with_scaler():
    return {"plugins": MixedPrecision("16-mixed", "cpu", torch.GradScaler("cpu", init_scale=8.0))}


@single_call
def test_accumulation_matches_the_whole_batch(row):
    result = fit(Module(row), halves(), accumulate_grad_batches=2, callbacks=SupplyLoss())
    assert_close(result, reference(row))


@single_call
def test_a_grad_scaler_matches_full_precision(row):
    data = [[part.float() for part in batch(index)] for index in range(3)]
    module = Module(row, network(dtype=torch.float32))
    result = fit(module, data, callbacks=SupplyLoss(), **with_scaler())
    assert_close(result.double(), reference(row), 2e-3)


@searching
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"accumulate_grad_batches": 2}, "accumulate_grad_batches"),
        (with_scaler, "16-mixed"),
    ],
)
def test_without_the_callback_the_error_names_it(row, options, message):
    module = Module(row)
    before = flat(module.parameters())
    with pytest.raises((RuntimeError, TypeError), match=f"{message}.*OptimizerSupport"):
        fit(module, halves(), **options())
    assert_same(flat(module.parameters()), before)


@pytest.mark.slow
@every
def test_resume_with_dropout_batchnorm_a_scheduler_and_a_monitor(row, tmp_path):
    class Scheduled(Module):
        def on_train_batch_start(self, *_):
            torch.manual_seed(self.global_step)  # Lightning does not save the generator

        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)]

    def run(epochs, **options):
        module = Scheduled(row, network(nn.BatchNorm1d(5), nn.Dropout(0.2)))
        monitor = LearningRateMonitor(log_weight_decay=True, log_momentum=True)
        fit(module, max_epochs=epochs, logger=CSVLogger(tmp_path), callbacks=monitor, **options)
        return module, monitor

    run(1)[0].trainer.save_checkpoint(tmp_path / "last.ckpt")
    (resumed, _), (whole, monitor) = run(2, ckpt_path=tmp_path / "last.ckpt"), run(2)
    assert_same(resumed.state_dict(), whole.state_dict())
    assert whole.model[1].num_batches_tracked == 6
    first, second = monitor.lrs[f"lr-{row.name}"]
    assert second == first / 2
