"""The runs that a release's `fit` wrote resume, score and repeat."""

import shutil
from pathlib import Path

import pytest
import torch

RUNS = sorted(path.parent for path in Path(__file__).parents[1].glob("release/*/*/last.ckpt"))


@pytest.fixture(params=RUNS, ids=lambda run: f"{run.parent.name}-{run.name}")
def folder(request):
    return Path(shutil.copytree(request.param, "released"))


@pytest.mark.slow
def test_a_checkpoint_scores(run, folder):
    scored = run("test --ckpt_path", folder / "last.ckpt")
    saved = torch.load(folder / "last.ckpt")["state_dict"]
    torch.testing.assert_close(dict(scored.model.state_dict()), dict(saved), rtol=0, atol=0)
    assert scored.trainer.callback_metrics["test/loss"].isfinite()


@pytest.mark.slow
def test_a_checkpoint_resumes(run, folder):
    saved = torch.load(folder / "last.ckpt")
    before = run("validate --ckpt_path", folder / "last.ckpt").trainer
    more = f"--trainer.max_epochs {before.max_epochs + 1}"
    after = run(f"fit {more} --ckpt_path", folder / "last.ckpt").trainer
    assert after.global_step > saved["global_step"]
    assert after.callback_metrics["val/loss"] < before.callback_metrics["val/loss"]


@pytest.mark.slow
def test_a_saved_config_trains_again(run, folder):
    saved = torch.load(folder / "last.ckpt")
    again = run("fit --config", folder / "config.yaml")
    assert again.trainer.global_step == saved["global_step"]
    assert again.model.state_dict().keys() == saved["state_dict"].keys()


def test_a_run_from_before_the_config_averaged_keeps_its_cosine(run, capsys):
    (released,) = (path for path in RUNS if path.parts[-2:] == ("2", "auto_adam"))
    cli = run("fit --config auto_adam --data.batch_size all --ckpt_path", released / "last.ckpt")
    assert "optimizer.average stays False" in capsys.readouterr().out
    assert cli.trainer.lr_scheduler_configs
