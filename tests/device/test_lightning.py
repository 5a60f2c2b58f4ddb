"""A Lightning fit on a second device."""

import pytest
import torch

from tests.optim.contract.table import assert_close, batch, error, every, network, searching, train
from torchopt_ext import PolyakAdam

pl = pytest.importorskip("lightning.pytorch")

from tests.optim.contract.module import Module, fit  # noqa: E402
from torchopt_ext.lightning import OptimizerSupport, ReportLogger  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class AnyDevice(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


def fit_on(device, module, steps, parts=1, **options):
    strategy = pl.strategies.SingleDeviceStrategy(torch.device(device.type, 0), AnyDevice())
    batches = [[part.cpu() for part in batch(i, dtype=torch.float32)] for i in range(steps)]
    batches = [p for x, y in batches for p in zip(x.chunk(parts), y.chunk(parts), strict=True)]
    options["accumulate_grad_batches"] = parts
    return fit(module, batches, accelerator="auto", strategy=strategy, **options)


@every
def test_a_fit_matches_a_plain_loop(row, device):
    model, module = network(dtype=torch.float32), Module(row, network(dtype=torch.float32))
    expected = train(model, row(model.parameters()), dtype=torch.float32)
    assert_close(fit_on(device, module, 3), expected, 1e-5)


@searching
def test_accumulation_matches_a_plain_loop(row, device):
    model, module = network(dtype=torch.float32), Module(row, network(dtype=torch.float32))
    expected = train(model, row(model.parameters()), range(2), dtype=torch.float32)
    assert_close(fit_on(device, module, 2, parts=2, callbacks=OptimizerSupport()), expected, 1e-2)


@searching
@pytest.mark.parametrize("parts", [1, 2])
def test_16_mixed_learns_from_a_scale_that_overflows(row, device, parts):
    if device.type == "standin":
        pytest.skip("a GradScaler needs a real device")
    module, data = Module(row, network(dtype=torch.float32)), batch(dtype=torch.float32)
    before, scaler = error(module.model, *data), torch.GradScaler(device.type, 2.0**20)
    plugin = pl.plugins.MixedPrecision("16-mixed", device.type, scaler)
    fit_on(device, module, 1, parts, plugins=plugin, callbacks=OptimizerSupport(), max_epochs=15)
    assert error(module.model.to(device), *data) < 0.8 * before
    assert 1 < scaler.get_scale() < 2.0**20


def test_a_report_that_is_not_logged_costs_no_sync(standin, device):
    module = Module(PolyakAdam, network(dtype=torch.float32))
    with standin.watch() as seen:
        fit_on(device, module, 10, callbacks=[ReportLogger(every_n_steps=1000)])
    assert len([place for _, place in seen.syncs if "torchopt_ext" in place]) < 5
