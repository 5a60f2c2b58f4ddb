import io
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torchopt_ext.recipes.classifiers import CNN

# Shuffling, dropout, BatchNorm and the cosine schedule all have to be picked up again.
JOB = "fit --model CNN --model.channels 2 --data.batch_size 32 --trainer.max_epochs 3"


def assert_same_weights(cli, other):
    torch.testing.assert_close(cli.model.state_dict(), other.model.state_dict(), rtol=0, atol=0)


def interrupted(run, monkeypatch, at_step, *args):
    """Press Ctrl-C in the middle of a step, and give the checkpoint that is left."""
    measure = CNN.measure

    def measure_then_press(model, batch):
        if model.training and model.global_step == at_step:
            signal.default_int_handler(signal.SIGINT, None)
        return measure(model, batch)

    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(CNN, "measure", measure_then_press)
        run(*args)
    assert stop.value.code == 130
    return max(Path().glob("runs/*/*/checkpoints/last.ckpt"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "at_step"),
    [
        ("--optimizer PolyakAdam", 1),
        ("--optimizer PolyakAdam", 4),
        ("--optimizer SingleBetaAdam --trainer.max_steps 8 --trainer.max_epochs -1", 4),
        ("--optimizer AutoAdam --optimizer.average true", 4),
        ("--optimizer LineSearchGD", 7),
        ("--optimizer LBFGS --optimizer.max_iter 2", 4),
        ("--optimizer NewtonCG --optimizer.max_cg_iter 2", 4),
    ],
)
def test_a_run_stopped_by_ctrl_c_resumes_exactly(run, tiny, monkeypatch, capsys, more, at_step):
    whole = run(f"{JOB} {more}", tiny)
    capsys.readouterr()
    checkpoint = interrupted(run, monkeypatch, at_step, f"{JOB} {more}", tiny)
    assert f"torchopt-ext fit --ckpt_path {checkpoint}" in capsys.readouterr().out
    assert torch.load(checkpoint)["global_step"] == at_step // 3 * 3
    resumed = run("fit --ckpt_path", checkpoint)
    assert_same_weights(resumed, whole)
    assert resumed.model.closure_calls == whole.model.closure_calls


@pytest.mark.slow
def test_a_checkpoint_that_does_not_fit_is_explained(run, refusal, tiny):
    checkpoint = run(JOB, tiny).checkpoint
    assert "optimizer PolyakAdam, not torch.SGD" in refusal(
        "fit --optimizer SGD --ckpt_path", checkpoint
    )
    assert "model CNN, not MLP" in refusal("test --config lbfgs --ckpt_path", checkpoint)
    checkpoint.write_bytes(checkpoint.read_bytes()[:5000])
    assert "truncated" in refusal("fit --ckpt_path", checkpoint)


@pytest.mark.slow
def test_a_resume_says_what_it_cannot_change(run, tiny, capsys):
    first = run(f"{JOB} --optimizer AdamW", tiny)
    run("fit --ckpt_path", first.checkpoint)
    assert "raise --trainer.max_epochs" in capsys.readouterr().out
    longer = run("fit --trainer.max_epochs 4 --optimizer.lr 0.5 --ckpt_path", first.checkpoint)
    assert "optimizer.lr stays 0.001" in capsys.readouterr().out
    assert "lr: 0.001" in (longer.folder / "config.yaml").read_text()
    assert run("test --ckpt_path", first.checkpoint).folder == first.folder / "test/version_0"


@pytest.mark.slow
def test_a_job_killed_while_it_saves_resumes_from_the_checkpoint_before(run, tiny, monkeypatch):
    def save_in_two_halves(checkpoint, file, save=torch.save):
        save(checkpoint, buffer := io.BytesIO())
        content = buffer.getvalue()
        file.write(content[: len(content) // 2])
        if checkpoint.get("global_step") == 6:
            file.flush()
            shutil.copytree("runs", "killed")  # what a kill at this moment would leave
        file.write(content[len(content) // 2 :])

    monkeypatch.setattr(torch, "save", save_in_two_halves)
    whole = run(JOB, tiny)
    (checkpoint,) = Path().glob("killed/*/*/checkpoints/*.ckpt")
    assert torch.load(checkpoint)["global_step"] == 3
    monkeypatch.setattr(torch, "save", torch.serialization.save)
    assert_same_weights(run("fit --ckpt_path", checkpoint), whole)


@pytest.mark.slow
def test_two_devices_match_one(run, tiny, scalars):
    job = "fit --config line_search_gd --data.batch_size 32 --trainer.max_epochs 2"
    job += f" {tiny} --trainer.precision 64-true --trainer.accelerator cpu"
    command = [sys.executable, "-m", "torchopt_ext.recipes", *job.split(), "--trainer.devices", "2"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    (folder,) = Path().glob("runs/*/*")
    assert done.stdout.count("Data:") == 1
    alone = run(job)
    weights = torch.load(folder / "checkpoints/last.ckpt")["state_dict"]
    torch.testing.assert_close(weights, alone.model.state_dict())
    for tag in ("val/loss", "train/loss_epoch", "train/closure_calls"):
        assert scalars(folder)[tag] == pytest.approx(scalars(alone.folder)[tag], rel=1e-5)


def stopped_at(run, stops, job, *args):
    """Run `job` up to each of `stops` in turn, each time from the checkpoint before."""
    cli = run(
        job, *args, "--anneal=false", "--trainer.max_epochs=-1", "--trainer.max_steps", stops[0]
    )
    for steps in stops[1:]:
        cli = run("fit", cli.checkpoint, "--trainer.max_steps", steps)
    return cli


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        "--optimizer AutoAdam --lr_scheduler StepLR --lr_scheduler.step_size 1",
        "--optimizer LineSearchGD --trainer.limit_val_batches 0",
        "--data.batch_size 16 --trainer.accumulate_grad_batches 2 --trainer.val_check_interval 2",
    ],
)
def test_a_shipped_model_resumes_exactly_from_any_step(run, tiny, more):
    whole = stopped_at(run, [10], f"{JOB} {more}", tiny)
    parts = stopped_at(run, [1, 2, 3, 5, 10], f"{JOB} {more}", tiny)
    assert_same_weights(parts, whole)
    assert parts.trainer.current_epoch == whole.trainer.current_epoch


@pytest.mark.slow
@pytest.mark.parametrize("data", ["my.Data --data.batch_size 4", "my.Stream", "my.Counting"])
def test_a_users_loader_goes_on_with_its_next_batch(run, my, data):
    job = f"fit --model my.Net --optimizer SGD --optimizer.lr 0.1 --data {data}"
    assert_same_weights(stopped_at(run, [1, 4, 7, 11], job), stopped_at(run, [11], job))


@pytest.mark.slow
def test_collocation_points_that_depend_on_the_weights_last_out_their_epoch(run):
    job = "fit --config burgers --model.points 20 --model.width 2 --model.steps_per_epoch 3"
    job += " --trainer.limit_val_batches 0"
    assert_same_weights(stopped_at(run, [4, 7], job), stopped_at(run, [7], job))


@pytest.mark.slow
def test_a_run_that_ran_out_of_time_finishes_its_epoch_and_its_cosine(run, tiny, monkeypatch):
    whole = run(JOB, tiny)
    with monkeypatch.context() as patch:
        patch.setattr(CNN, "on_before_backward", stop_after_seven_steps)
        stopped = run(JOB, tiny)
    assert stopped.trainer.global_step == 7
    assert_same_weights(run("fit", stopped.folder), whole)


def stop_after_seven_steps(model, _):
    model.trainer.should_stop = model.global_step == 6  # as the Timer does


@pytest.mark.slow
def test_the_same_resume_line_goes_on_from_where_it_got_to(run, tiny, monkeypatch, capsys):
    first = run(JOB, tiny, "--anneal=false", "--trainer.max_epochs=1")
    line = f"fit {first.folder} --trainer.max_epochs 4"
    for at_step, saved_at in ((3, 3), (7, 6), (6, 6), (10, 9)):
        assert torch.load(interrupted(run, monkeypatch, at_step, line))["global_step"] == saved_at
    last = run(line)
    assert f"goes on from {first.folder.with_name('version_4')}" in capsys.readouterr().out
    assert_same_weights(last, run(JOB, tiny, "--anneal=false", "--trainer.max_epochs=4"))
    run(line)
    assert "already finished" in capsys.readouterr().out


@pytest.mark.slow
def test_only_the_same_job_is_continued(run, my):
    def starts_from(*args):
        return Path(run("fit", *args).trainer.ckpt_path).parents[1].name

    job = "fit --model my.Net --data my.Data --optimizer SGD --trainer.max_epochs 1"
    first = run(job).folder
    assert starts_from(first, "--trainer.max_epochs=3") == "version_0"
    assert starts_from(first.with_name("version_1"), "--trainer.max_epochs=4") == "version_1"
    assert starts_from(first.resolve(), "--trainer.max_epochs=5") == "version_2"
    assert starts_from(first, "--trainer.max_epochs=6", "--data.slope=1") == "version_0"
    assert starts_from(first, "--trainer.max_epochs=2") == "version_0"
    shutil.copy(run(job, "--seed=1").checkpoint, first / "checkpoints")
    assert starts_from(first, "--trainer.max_epochs=6", "--seed=0") == "version_0"
