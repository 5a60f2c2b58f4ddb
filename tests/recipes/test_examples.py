"""The files in examples/ work once copied to a folder of the user's."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest

from torchopt_ext import AutoAdam

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.slow
def test_the_plain_loop_learns(capsys):
    runpy.run_path(shutil.copy(EXAMPLES / "training_loop.py", "."), run_name="__main__")
    assert float(re.findall(r"accuracy (.*)%", capsys.readouterr().out)[-1]) > 97


@pytest.fixture
def lightning_files(tmp_path, monkeypatch):
    for path in EXAMPLES.glob("lightning_cli.*"):
        shutil.copy(path, ".")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("lightning_cli", None)


@pytest.mark.slow
def test_the_stock_lightning_cli_and_our_command_train_alike(
    lightning_files, run, scalars, monkeypatch
):
    job = "fit --config lightning_cli.yaml --trainer.num_sanity_val_steps 0"
    with monkeypatch.context() as patch:
        quiet = ["--trainer.enable_progress_bar=false", "--trainer.accelerator=cpu"]
        patch.setattr(sys, "argv", ["lightning_cli.py", *job.split(), *quiet])
        runpy.run_path("lightning_cli.py", run_name="__main__")
    stock = scalars("lightning_logs/version_0")
    assert list(stock["val/loss"].values())[-1] < 0.02  # the noise alone gives 0.01
    assert "optimizer/step_size" in stock

    ours = run(job)
    assert type(ours.trainer.optimizers[0]) is AutoAdam
    assert scalars(ours.folder)["val/loss"] == stock["val/loss"]
