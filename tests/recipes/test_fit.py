import json
import math
import statistics
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import Timer

import torchopt_ext
from torchopt_ext.recipes import shipped_configs
from torchopt_ext.recipes.classifiers import CNN, MLP, SoftmaxRegression
from torchopt_ext.recipes.command.config_files import read_config
from torchopt_ext.recipes.data import Images

CONFIGS = {
    "line_search_gd": "LineSearchGD",
    "nonlinear_cg": "NonlinearCG",
    "newton": "Newton",
    "newton_cg": "NewtonCG",
    "lbfgs": "LBFGS",
    "single_beta_adam": "SingleBetaAdam",
    "polyak_adam": "PolyakAdam",
    "auto_adam": "AutoAdam",
    "bfgs": "BFGS",
}


def test_every_config_is_tested():
    assert {name for name in shipped_configs() if "data" in read_config(name)} == set(CONFIGS)


def test_the_models_have_their_stated_sizes():
    sizes = [sum(p.numel() for p in m.parameters()) for m in (SoftmaxRegression(), MLP())]
    assert sizes == [500, 101_770]
    assert {torch.nn.BatchNorm2d, torch.nn.Dropout} <= set(map(type, CNN().modules()))


@pytest.mark.slow
@pytest.mark.parametrize(("config", "optimizer"), CONFIGS.items())
def test_a_shipped_config_learns_and_logs(run, scalars, config, optimizer):
    epochs = {"newton": 4, "newton_cg": 6, "nonlinear_cg": 2, "auto_adam": 3}.get(config, 1)
    cli = run(f"fit --config {config} --trainer.max_epochs {epochs}")
    assert type(cli.trainer.optimizers[0]) is getattr(torchopt_ext, optimizer)
    logged = scalars(cli.folder)
    assert list(logged["val/accuracy"].values())[-1] > 0.8
    assert logged["optimizer/step_size"].keys() == logged["train/loss"].keys()
    assert max(logged["optimizer/step_size"].values()) > 0


@pytest.mark.slow
def test_the_auto_adam_config_scores_and_saves_the_average_with_no_schedule(run, scalars, tiny):
    cli = run("fit --config auto_adam --data.batch_size 22 --trainer.max_epochs 3", tiny)
    (optimizer,) = cli.trainer.optimizers
    assert not cli.trainer.lr_scheduler_configs
    steps = list(scalars(cli.folder)["optimizer/step_size"].values())
    assert steps[-1] == pytest.approx(float(optimizer.report.step_size))
    assert 0 < steps[0] < steps[-1] < 0.1

    def loss_of(model, split):
        return model.measure(split)["loss"].item()

    splits, logged = cli.datamodule.splits, cli.trainer.callback_metrics["val/loss"].item()
    tested = run("test", cli.folder).trainer.callback_metrics["test/loss"].item()
    optimizer.eval()
    for model in (cli.model, MLP.load_from_checkpoint(cli.checkpoint)):
        assert (logged, tested) == pytest.approx(
            (loss_of(model, splits.val), loss_of(model, splits.test))
        )
    optimizer.train()
    assert logged != pytest.approx(loss_of(cli.model, splits.val), rel=1e-3)


@pytest.mark.slow
def test_refreshing_batchnorm_for_the_average_reaches_no_logged_figure(run, scalars, tiny):
    job = "fit --config auto_adam --model CNN --model.channels 1 --anneal false"
    averaged, plain = (
        scalars(run(job, tiny, "--trainer.max_epochs=3", f"--optimizer.average={on}").folder)
        for on in ("true", "false")
    )
    assert averaged["train/closure_calls"] == {0: 1, 1: 2, 2: 3}
    assert averaged["train/loss"] == plain["train/loss"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "more", ["--optimizer.average false", "--optimizer AdamW", "--anneal true"]
)
def test_only_averaging_turns_the_cosine_off(run, tiny, more):
    assert rate(run(f"fit --config auto_adam --trainer.max_epochs 1 {more}", tiny).model) == 0


@pytest.mark.slow
def test_the_mlp_reaches_its_accuracy_on_full_mnist(run, reference_data):
    cli = run(
        "fit --config polyak_adam --trainer.max_epochs 4 --data.root", reference_data / "mnist"
    )
    (figures,) = cli.trainer.test(cli.model, cli.datamodule, verbose=False)
    assert figures["test/accuracy"] >= 0.975


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["LineSearchGD", "torch.optim.LBFGS"])
def test_trials_reach_no_logged_figure(run, scalars, tiny, monkeypatch, optimizer):
    at_start = []

    def note(model, batch, _):
        at_start.append({k: v.item() for k, v in model.measure(batch).items()})

    monkeypatch.setattr(MLP, "on_train_batch_start", note)
    line = f"fit --optimizer {optimizer} --data.batch_size 27 --trainer.max_epochs 1"
    cli = run(line, tiny, "--optimizer.lr", 0.1 if "LBFGS" in optimizer else 1)
    logged = scalars(cli.folder)
    assert logged["train/closure_calls"][3] > 4
    for name in ("loss", "accuracy"):
        expected = [figures[name] for figures in at_start]
        assert list(logged[f"train/{name}"].values()) == pytest.approx(expected)
        assert logged[f"train/{name}_epoch"] == {3: pytest.approx(statistics.mean(expected))}


@pytest.mark.slow
def test_a_checkpoint_is_enough_to_validate_and_test(run, tiny, capsys):
    fitted = run("fit --model CNN --model.channels 2 --trainer.max_epochs 2", tiny)
    validated = run("validate --ckpt_path", fitted.checkpoint).trainer.callback_metrics
    assert validated["val/loss"] == fitted.trainer.callback_metrics["val/loss"]

    capsys.readouterr()
    tested = run("test --ckpt_path", fitted.checkpoint).trainer.callback_metrics
    assert "Data: the IDX files in idx" in capsys.readouterr().out
    images, labels = Images(root="idx").splits.test
    logits = CNN.load_from_checkpoint(fitted.checkpoint).eval()(images).detach()
    assert tested["test/loss"] == pytest.approx(torch.nn.functional.cross_entropy(logits, labels))


@pytest.mark.slow
def test_a_second_run_leaves_the_first_alone_and_repeats_it(run, tiny):
    first = run("fit --trainer.max_epochs 2 --data.batch_size 32", tiny)
    files = {path: path.read_bytes() for path in first.folder.rglob("*") if path.is_file()}
    second = run("fit --config", first.folder / "config.yaml")
    assert second.folder == Path("runs/MLP-PolyakAdam/version_1")
    assert files == {path: path.read_bytes() for path in first.folder.rglob("*") if path.is_file()}
    torch.testing.assert_close(second.model.state_dict(), first.model.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "final_lr"),
    [
        ("", 0),
        ("--anneal false", 0.1),
        ("--lr_scheduler ExponentialLR --lr_scheduler.gamma 0.5", 0.025),
        ("--lr_scheduler ReduceLROnPlateau --lr_scheduler.monitor val/loss", 0.1),
    ],
)
def test_schedules(run, tiny, more, final_lr):
    cli = run(f"fit --optimizer SGD --optimizer.lr 0.1 --trainer.max_epochs 2 {more}", tiny)
    assert cli.trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(final_lr)


def test_a_run_bounded_by_time_alone_anneals_by_the_clock(run, tiny, monkeypatch):
    # Each step takes one second of a run of four.
    steps = []
    monkeypatch.setattr(MLP, "on_train_batch_start", lambda model, *_: steps.append(rate(model)))
    monkeypatch.setattr(Timer, "time_elapsed", lambda *_: float(len(steps)))
    run("fit --optimizer SGD --optimizer.lr 0.1 --trainer.max_time 00:00:00:04", tiny)
    assert steps == pytest.approx([0.05 * (1 + math.cos(math.pi * k / 4)) for k in range(4)])


def rate(model):
    return model.trainer.optimizers[0].param_groups[0]["lr"]


def test_a_run_with_no_end_cannot_anneal(refusal, tiny):
    assert "max_steps or max_time, or --anneal false" in refusal(
        "fit --trainer.max_epochs -1", tiny
    )


@pytest.mark.slow
def test_polyak_adam_accumulates_as_one_large_batch(run, tiny):
    job = "fit --config polyak_adam --trainer.max_epochs 3 --trainer.precision 64-true"
    whole = run(job, tiny, "--data.batch_size=48")
    halves = run(job, tiny, "--data.batch_size=24", "--trainer.accumulate_grad_batches=2")
    torch.testing.assert_close(halves.model.state_dict(), whole.model.state_dict())


@pytest.mark.slow
@pytest.mark.parametrize("scaled", [False, True], ids=["bf16-mixed", "16-mixed"])
def test_polyak_adam_trains_in_mixed_precision(run, tiny, scaled):
    job = "fit --model SoftmaxRegression --data.batch_size 32 --trainer.max_epochs 3"
    expected = run(job, tiny).trainer.callback_metrics["train/loss_epoch"].item()
    if scaled:  # on a CPU, Lightning would put bfloat16 in the place of `--precision 16-mixed`
        scaler = {"class_path": "torch.amp.GradScaler", "init_args": {"device": "cpu"}}
        options = {"precision": "16-mixed", "device": "cpu", "scaler": scaler}
        choice = "--trainer.plugins=" + json.dumps(
            {"class_path": "MixedPrecision", "init_args": options}
        )
    else:
        choice = "--trainer.precision=bf16-mixed"
    trainer = run(job, tiny, choice).trainer
    assert (trainer.precision_plugin.scaler is not None) == scaled
    assert trainer.callback_metrics["train/loss_epoch"].item() == pytest.approx(expected, rel=0.05)


def test_divergence_is_an_error(refusal, tiny):
    line = "fit --optimizer SGD --optimizer.lr 1e30 --trainer.max_epochs 4"
    assert "diverged" in refusal(line, tiny)
