"""A run that goes wrong says so, and leaves a checkpoint to go on from."""

import errno
import json
from pathlib import Path

import pytest
import torch

from torchopt_ext.recipes.callbacks import CHECK_EVERY
from torchopt_ext.recipes.classifiers import CNN
from torchopt_ext.recipes.command.board import RunLogger

pytestmark = [pytest.mark.usefixtures("my"), pytest.mark.filterwarnings("ignore::UserWarning")]
QUIET = "--trainer.enable_progress_bar=false"
SCALER = {"class_path": "torch.amp.GradScaler", "init_args": {"device": "cpu", "init_scale": 4}}
FLOAT16 = {"precision": "16-mixed", "device": "cpu", "scaler": SCALER}
SCALED = "--trainer.plugins=" + json.dumps({"class_path": "MixedPrecision", "init_args": FLOAT16})


def last_checkpoint():
    (path,) = Path().glob("runs/*/*/checkpoints/last.ckpt")
    return path


def all_checkpoints_are_finite():
    saved = [torch.load(path)["state_dict"] for path in Path().rglob("*.ckpt")]
    return saved and all(value.isfinite().all() for each in saved for value in each.values())


def test_divergence_stops_the_run_and_reaches_no_checkpoint(refusal):
    theirs = "--trainer.callbacks=ModelCheckpoint --trainer.callbacks.every_n_train_steps=1"
    message = refusal(f"fit --model my.Spoilt --model.start 9 {theirs}", QUIET)
    assert "diverged: after 10 steps" in message
    assert f"The last good checkpoint is {last_checkpoint()}." in message
    assert torch.load(last_checkpoint())["global_step"] == 8
    assert all_checkpoints_are_finite()


def test_divergence_does_not_wait_for_the_end_of_a_long_epoch(refusal, tiny):
    job = "fit --model.hidden 2 --data.batch_size 1 --optimizer SGD --optimizer.lr .inf"
    message = refusal(job, tiny, QUIET, "--trainer.enable_checkpointing=false")
    assert f"after {CHECK_EVERY} steps" in message
    assert "checkpoint" not in message


def test_batchnorm_statistics_that_a_nan_spoilt_reach_no_checkpoint(refusal, tiny, monkeypatch):
    def spoil(model, *_):
        model.network[1].running_var[0] = torch.nan

    monkeypatch.setattr(CNN, "on_train_batch_start", spoil)
    assert "diverged" in refusal("fit --model CNN --model.channels 1", tiny, QUIET)
    assert all_checkpoints_are_finite()


@pytest.mark.slow
@pytest.mark.parametrize("part", ["loss", "gradient"])
@pytest.mark.parametrize(
    "more",
    [
        ["--optimizer=AutoAdam", "--trainer.accumulate_grad_batches=2"],
        ["--optimizer=PolyakAdam", "--trainer.max_steps=2"],
        ["--optimizer=LBFGS"],
        ["--optimizer=AdamW", SCALED],
        ["--optimizer=AutoAdam", SCALED],
    ],
    ids=["accumulated", "part of an epoch", "line search", "torch's, scaled", "ours, scaled"],
)
def test_a_run_whose_every_step_is_cancelled_fails(refusal, more, part):
    message = refusal(f"fit --model my.Spoilt --model.part {part}", *more, QUIET)
    span = "the run" if "--trainer.max_steps=2" in more else "epoch 0"
    assert f"every step of {span} was cancelled. Met NaN" in message


@pytest.mark.parametrize("optimizer", ["AutoAdam", "SGD"])
def test_a_run_that_never_gives_a_loss_fails(refusal, optimizer):
    job = "fit --model my.Spoilt --model.part skip --model.start 4 --trainer.max_epochs 1"
    assert "no loss" in refusal(job, "--optimizer", optimizer, QUIET)


def test_a_run_whose_steps_come_to_be_cancelled_fails(refusal):
    message = refusal("fit --model my.Spoilt --model.start 6 --optimizer AutoAdam", QUIET)
    assert "every step of epoch 2 was cancelled" in message
    assert torch.load(last_checkpoint())["global_step"] == 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "steps"),
    [
        ("my.Spoilt --model.start 4 --optimizer AutoAdam --trainer.max_steps 5", 5),
        ("my.Spoilt --model.part skip --model.start 4 --optimizer LBFGS --trainer.max_steps 5", 5),
        ("my.Complete --optimizer SGD --optimizer.lr 0 --trainer.max_epochs 2", 2),
        ("my.Complete --optimizer Newton --trainer.max_epochs 4", 4),
    ],
    ids=["one bad batch", "a skipped epoch", "a rate of zero", "converged"],
)
def test_weights_that_stand_still_need_not_be_a_failure(run, job, steps):
    assert run(f"fit --model {job}").trainer.global_step == steps


def test_a_damaged_checkpoint_is_refused_in_favour_of_the_one_before(run, refusal, tiny):
    fitted = run("fit --model SoftmaxRegression --trainer.max_epochs 2", tiny)
    content = bytearray(fitted.checkpoint.read_bytes())
    content[content.index(fitted.model.network[2].weight.detach().numpy().tobytes())] ^= 1
    fitted.checkpoint.write_bytes(content)
    for command in ("test", "fit"):
        message = refusal(command, fitted.folder)
        assert "damaged" in message
    previous = message.strip().partition("The one before it is ")[2].removesuffix(".")
    mended = run("fit", previous)
    torch.testing.assert_close(mended.model.state_dict(), fitted.model.state_dict(), rtol=0, atol=0)

    Path(previous).unlink()
    assert "before" not in refusal("test", fitted.folder)


def test_a_checkpoint_saved_without_checksums_is_not_damaged(run):
    path = run("fit --model my.Complete --trainer.max_epochs 1").checkpoint
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(torch.load(path), path)
    finally:
        torch.serialization.set_crc32_options(True)
    assert run("test", path).trainer.callback_metrics["test_loss"].isfinite()


def test_a_full_disk_is_named_and_costs_no_checkpoint(refusal, tiny):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (600_000, before[1]))  # the weights fit, but no more
    try:
        message = refusal("fit --optimizer AdamW", tiny, QUIET)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert f"cannot write to {last_checkpoint()}: File too large" in message
    assert list(last_checkpoint().parent.iterdir()) == [last_checkpoint()]
    assert torch.load(last_checkpoint())["global_step"] == 0


@pytest.mark.parametrize("method", ["log_hyperparams", "log_metrics"])
@pytest.mark.parametrize("job", ["fit", "compare --optimizers LBFGS"])
def test_a_full_disk_is_named_when_the_logger_meets_it(refusal, tiny, monkeypatch, job, method):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(RunLogger, method, fail)
    assert "version_0: No space left on device" in refusal(job, tiny)


def test_variables_in_paths_are_filled_in(run, write_idx, monkeypatch):
    monkeypatch.setenv("PLACE", str(write_idx("scratch")))
    Path("mine.yaml").write_text(
        "data: {root: $PLACE}\ntrainer:\n  max_epochs: 1\n  default_root_dir: ${PLACE}/out\n"
    )
    run("fit mine.yaml")
    folder = Path("scratch/out/MLP-PolyakAdam/version_0")
    assert [path.parent for path in Path().rglob("events.*")] == [folder]
    scored = run("test $PLACE/out/MLP-PolyakAdam/version_0")
    assert scored.folder == folder / "test/version_0"
    assert not list(Path().glob("$*"))
