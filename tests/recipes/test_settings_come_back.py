"""Whatever `fit` accepts, its checkpoint and its config.yaml give back, from any folder."""

import math
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from torchopt_ext.recipes.command.config_files import as_yaml, parse_config

# What YAML, JSON or a shell would take for something else.
AWKWARD = ["1e3", "1_000", "0x1F", "null", "~", "no", ".inf", "2024-01-02", "12:30", "a: b", "# c"]
AWKWARD += ["", " a ", "${x}", "{a}", "[1]", "-x", "'\"", "\\", "a\nb", "📈", "\x85", "\u2028"]
texts = st.sampled_from(AWKWARD) | st.text(st.characters(exclude_categories=["Cs"]), max_size=8)
numbers = st.floats(allow_nan=False) | st.sampled_from([1e-5, 1e16, -math.inf])
values = st.recursive(
    st.none() | st.booleans() | st.integers() | numbers | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=100)
@given(values, st.booleans())
def test_settings_survive_being_written_and_read(value, inline):
    read = parse_config(as_yaml({"key": value}, inline), "test")["key"]
    assert (read, type(read)) == (value, type(value))


@pytest.mark.slow
@settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(texts, numbers, st.floats(min_value=10), st.integers(0, 2**32 - 1))
@example("📈", 1e-5, math.inf, 0)
@example("1e3", -math.inf, 1e16, 1)
def test_any_setting_that_fit_accepts_comes_back(run, my, note, scale, upper, seed):
    options = {
        "model": {"class_path": "my.Complete", "init_args": {"note": note, "scale": scale}},
        "optimizer": {"class_path": "LBFGS", "init_args": {"upper": upper, "max_iter": 1}},
        "seed": seed,
    }
    Path("mine.yaml").write_text(as_yaml(options), encoding="utf-8")
    fitted = run("fit mine.yaml --trainer.max_epochs 1")
    for again in (
        run("fit", fitted.checkpoint, "--trainer.max_epochs=2"),
        run("validate", fitted.folder / "config.yaml"),
    ):
        assert (again.model.hparams.note, again.model.hparams.scale) == (note, scale)
        assert again.settings["optimizer"]["init_args"]["upper"] == upper
        assert again.settings["seed_everything"] == seed


@pytest.mark.slow
@pytest.mark.parametrize("root", ["digits 📈", "1e3", "data"])
def test_a_run_opens_from_another_folder(run, write_idx, monkeypatch, root):
    write_idx(root)
    data = "--data.name=mnist" if root == "data" else f"--data.root={root}"  # ./data is the default
    job = "fit --model SoftmaxRegression --optimizer LBFGS --optimizer.upper .inf"
    job += " --optimizer.max_iter 1"
    fitted = run(job, data, "--trainer.max_epochs=1", "--trainer.default_root_dir=runs 🚀")
    checkpoint = fitted.checkpoint.resolve()
    for folder in ("elsewhere", "further"):
        Path(folder).mkdir()
        monkeypatch.chdir(folder)
        scores = run("validate", checkpoint).trainer.callback_metrics
        assert scores["val/loss"] == fitted.trainer.callback_metrics["val/loss"]
        fitted = run("fit", checkpoint, f"--trainer.max_epochs={fitted.trainer.max_epochs + 1}")
        checkpoint = fitted.checkpoint.resolve()


def test_a_users_module_and_files_are_found_from_another_folder(run, my, monkeypatch):
    Path("slope.txt").write_text("4")
    job = "fit --model my.Net --data my.FromFile --data.file slope.txt --optimizer Newton"
    checkpoint = run(job, "--trainer.max_epochs=1").checkpoint.resolve()
    torch.load(checkpoint, weights_only=True)
    sys.path.remove(str(Path.cwd()))
    del sys.modules["my"]
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert run("test", checkpoint).trainer.callback_metrics["test_loss"] < 1e-8


def test_a_checkpoint_given_as_a_config_is_explained(refusal):
    torch.save({}, "last.ckpt")
    assert "give it to --ckpt_path" in refusal("test --config last.ckpt")
