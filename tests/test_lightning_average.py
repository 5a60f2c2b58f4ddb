"""`OptimizerSupport` with `AutoAdam(average=True)`, against a plain loop and `update_bn`."""

import copy

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import update_bn
from torch.utils.data import DataLoader

pytest.importorskip("lightning")

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from tests.optim.contract.table import assert_close, assert_same, batch, error, network
from torchopt_ext import AutoAdam
from torchopt_ext.lightning import OptimizerSupport

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:::lightning")]

BATCHES = [batch(index) for index in range(4)]


class Net(LightningModule):
    def __init__(self, *middle):
        super().__init__()
        self.model, self.validated, self.trained = network(*middle), [], []

    def training_step(self, data):
        self.log("rows", float(len(data[0])), on_step=False, on_epoch=True, reduce_fx="sum")
        return error(self.model, *data)

    def on_train_batch_end(self, *_):
        self.trained.append(copy.deepcopy(self.state_dict()))

    def validation_step(self, data):
        self.log("error", error(self.model, *data))
        self.validated.append(copy.deepcopy(self.state_dict()))

    test_step = predict_step = validation_step

    def configure_optimizers(self):
        return AutoAdam(self.parameters(), average=True)


def normalised():
    return Net(nn.BatchNorm1d(5, affine=False))


def loader(batches):
    return DataLoader(batches, batch_size=None)


def fit(module, batches=BATCHES, more=(), support=True, ckpt_path=None, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    usual = {"accelerator": "cpu", "max_epochs": 3, "num_sanity_val_steps": 0}
    callbacks = [*more, *[OptimizerSupport()] * support]
    trainer = Trainer(
        **quiet | usual | options, callbacks=callbacks, enable_checkpointing=bool(more)
    )
    trainer.fit(module, loader(batches), loader(batches[:1]), ckpt_path=ckpt_path)
    return trainer


def by_hand(module):
    """The averaged model after each epoch."""
    optimizer, found = module.configure_optimizers(), []
    for _ in range(3):
        for data in BATCHES:
            optimizer.step(lambda data=data: error(module.model, *data))
        optimizer.eval()
        averaged = copy.deepcopy(module)
        optimizer.train()
        update_bn(BATCHES, averaged.model)
        counts = {k: v.clone() for k, v in module.state_dict().items() if "num_batches" in k}
        found.append(averaged.state_dict() | counts)
    return found


def test_validation_and_the_fitted_model_have_the_average_and_fresh_statistics():
    module, expected = normalised(), by_hand(normalised())
    trainer = fit(module, num_sanity_val_steps=1)
    assert_close(module.validated[1:], expected)
    assert not torch.allclose(module.trained[-1]["model.0.weight"], expected[-1]["model.0.weight"])
    trainer.test(module, loader(BATCHES[:1]), verbose=False)
    assert_close(module.validated[-1], expected[-1])


def test_with_no_validation_the_fitted_model_has_them_too():
    module = normalised()
    fit(module, limit_val_batches=0)
    assert_close(module.state_dict(), by_hand(normalised())[-1])


def test_training_its_statistics_and_its_logs_go_on_unchanged():
    def run(support):
        module = Net(nn.BatchNorm1d(5), nn.Dropout())
        trainer = fit(module, support=support, val_check_interval=3)
        return module.trained, trainer.callback_metrics["rows"], module.model[1].momentum

    assert_same(run(support=True), run(support=False))


def test_frozen_statistics_stay():
    module = normalised()
    module.model[1].eval()
    fit(module)
    assert not module.model[1].running_mean.any()


@pytest.mark.parametrize(
    "when",
    [
        {},
        {"save_on_train_epoch_end": False},
        {"every_n_train_steps": 4},
        {"save_weights_only": True},
    ],
    ids=lambda when: next(iter(when), "at an epoch's end"),
)
def test_a_checkpoint_holds_the_average_and_resumes_exactly(when, tmp_path):
    whole, resumed = normalised(), normalised()
    fit(whole, more=[ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **when)])
    path = tmp_path / "step=8.ckpt"
    assert_close(torch.load(path)["state_dict"], by_hand(normalised())[1])
    if "save_weights_only" not in when:
        fit(resumed, ckpt_path=path)
        assert_same(resumed.trained, whole.trained[8:])
        assert_same(resumed.state_dict(), whole.state_dict())


def test_a_checkpoint_saved_after_the_fit_resumes_exactly(tmp_path):
    whole, resumed = normalised(), normalised()
    fit(whole)
    fit(normalised(), max_epochs=2).save_checkpoint(tmp_path / "saved.ckpt", weights_only=False)
    fit(resumed, ckpt_path=tmp_path / "saved.ckpt")
    assert_same(resumed.trained, whole.trained[8:])


def test_manual_optimization_gets_the_average_and_a_warning_about_the_statistics():
    class Manual(Net):
        automatic_optimization = False

        def training_step(self, data):
            self.optimizers().zero_grad()
            self.manual_backward(error(self.model, *data))
            self.optimizers().step()

    module = Manual(nn.BatchNorm1d(5, affine=False))
    with pytest.warns(UserWarning, match="update_bn"):
        fit(module)
    update_bn(BATCHES, module.model)
    expected = by_hand(normalised())[-1]
    for name in ("model.0.weight", "model.1.running_var"):
        assert_close(module.state_dict()[name], expected[name])
