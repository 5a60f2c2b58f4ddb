"""PolyakAdam under Lightning equals the plain loop, or names the callback that it needs."""

import pytest
import torch
import torch.nn.functional as F

from torchopt_ext import PolyakAdam

pl = pytest.importorskip("lightning.pytorch")

from lightning import fabric  # noqa: E402
from lightning.pytorch.plugins import MixedPrecision  # noqa: E402

from torchopt_ext.lightning import OptimizerSupport, SupplyLoss  # noqa: E402


class Regression(pl.LightningModule):
    def __init__(self):
        super().__init__()
        # Autocast leaves float64 alone, so that only the scaler tells 16-mixed from a plain run.
        self.weight = torch.nn.Parameter(torch.ones(3, dtype=torch.float64))

    def loss(self, batch):
        return F.mse_loss(batch[:, :3] @ self.weight, batch[:, 3])

    def training_step(self, batch):
        return self.loss(batch)

    def configure_optimizers(self):
        return PolyakAdam(self.parameters(), max_step=10.0)


class Manual(Regression):
    automatic_optimization = False

    def training_step(self, batch):
        self.optimizers().zero_grad()
        self.manual_backward(self.loss(batch))
        self.optimizers().step()


def fit(situation, batches, callbacks):
    model = Manual() if "manual" in situation else Regression()
    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    pl.Trainer(
        accelerator="cpu",
        max_epochs=1,
        barebones=True,
        callbacks=callbacks,
        plugins=[scaled] if "scaled" in situation else None,
        accumulate_grad_batches=2 if "accumulated" in situation else 1,
        gradient_clip_val=0.1 if "clipped" in situation else None,
    ).fit(model, torch.utils.data.DataLoader(batches, batch_size=None))
    return model.weight


def plain_loop(situation, batches):
    model = Regression()
    optimizer = model.configure_optimizers()
    for batch in batches.view(-1, 16 if "accumulated" in situation else 8, 4):
        optimizer.zero_grad()
        (loss := model.loss(batch)).backward()
        optimizer.observe(loss)
        if "clipped" in situation:
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        optimizer.step()
    return model.weight


@pytest.fixture
def batches():
    return torch.randn(12, 8, 4, dtype=torch.float64)


def test_the_ordinary_case_needs_no_callback(batches):
    torch.testing.assert_close(fit("", batches, []), plain_loop("", batches))


@pytest.mark.parametrize(
    "situation",
    ["", "accumulated", "scaled", "clipped", "manual", "scaled accumulated clipped"],
)
def test_with_the_callback_it_equals_the_plain_loop(situation, batches):
    found = fit(situation, batches, [OptimizerSupport()])
    torch.testing.assert_close(found, plain_loop(situation, batches))


@pytest.mark.parametrize(
    "kinds", [[SupplyLoss], [SupplyLoss, OptimizerSupport], [OptimizerSupport, OptimizerSupport]]
)
def test_either_callback_will_do_and_two_do_no_harm(kinds, batches):
    found = fit("scaled accumulated clipped", batches, [kind() for kind in kinds])
    torch.testing.assert_close(found, plain_loop("accumulated clipped", batches))


@pytest.mark.parametrize("situation", ["accumulated", "scaled", "manual"])
def test_without_the_callback_the_error_names_it(situation, batches):
    with pytest.raises(ValueError, match=r"torchopt_ext\.lightning\.SupplyLoss"):
        fit(situation, batches, [])


@pytest.mark.parametrize("scaled", [False, True])
def test_under_fabric_the_remedy_in_the_error_equals_the_plain_loop(scaled, batches):
    scaler = fabric.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    runner = fabric.Fabric(accelerator="cpu", devices=1, plugins=scaler if scaled else None)
    model = Regression()
    optimizer = runner.setup_optimizers(model.configure_optimizers())
    for batch in batches:
        optimizer.zero_grad()
        runner.backward(loss := model.loss(batch))
        if scaled:
            optimizer.observe(loss, gradient=False)
            optimizer.step()
        else:
            optimizer.step(lambda loss=loss: loss.detach())
    torch.testing.assert_close(model.weight, plain_loop("", batches))
    assert optimizer.report.loss == loss


def test_a_short_last_window_is_no_fall_in_the_loss(batches):
    seen = []

    class Watch(pl.Callback):
        def on_train_batch_end(self, trainer, module, outputs, batch, index):
            seen.append((2 * outputs["loss"], trainer.optimizers[0].report))

    fit("accumulated", batches[:3], [SupplyLoss(), Watch()])
    last_loss, report = seen[-1]
    torch.testing.assert_close(report.loss, last_loss)
