import errno
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchopt_ext
from torchopt_ext.recipes.__main__ import main
from torchopt_ext.recipes.command.arguments import plan
from torchopt_ext.recipes.command.classes import optimizer_path
from torchopt_ext.recipes.command.config_files import read_config

OPTIMIZERS = [
    name
    for name, value in vars(torchopt_ext).items()
    if isinstance(value, type) and issubclass(value, torch.optim.Optimizer)
]
ONE_STEP = "--trainer.fast_dev_run=1"
CONFIG = "# Café\noptimizer:\n  class_path: SGD\n  init_args:\n    lr: 1e-2\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_config_reads_the_same_however_it_was_saved(encoding, newline):
    Path("mine.yaml").write_bytes(CONFIG.replace("\n", newline).encode(encoding))
    expected = {"optimizer": {"class_path": "SGD", "init_args": {"lr": 0.01}}}
    assert read_config("mine.yaml") == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CONFIG.encode("cp1252"), "mine.yaml, line 1, is not valid UTF-8"),
        (b"trainer:\n\tmax_epochs: 1", "line 2, is not valid YAML"),
        (b"trainer:\n\tmax_epochs: 1", "Replace its tabs"),
        (b"model:\nanneal: false", "leaves `model` empty"),
        (b"model:\n  class_path:\n", "line 2, leaves `class_path` empty"),
        (b"```yaml\nmodel: CNN\n```", "at '```yaml'"),
        (b"optimizer: Newton.", "Newton. is not a class path"),
        (b"trainer: {callbacks: [{class_path: Timer, init_args: {interval: day}}]}", "interval"),
        (b"", "holds no settings"),
        (b"trainer: {max_epochs: 1}\nanneal: no\ntrainer: {devices: 1}", "on lines 1 and 3"),
        (b"trainer:\n  max_epochs: 1\n  max_epochs: 2", "the key `max_epochs` twice"),
        (b"trainer.max_epochs: 7\ntrainer:\n  max_epochs: 2", "twice, on lines 1 and 3"),
        (b"model: {hidden: 4, init_args: {hidden: 5}}", "the key `hidden` twice"),
        (b"model.init_args.hidden: 4\nmodel.hidden: 5", "twice, on lines 1 and 2"),
        (b"model: CNN\nmodel.class_path: MLP", "twice, on lines 1 and 2"),
        (b"seed: 1\nseed_everything: 2", "twice, on lines 1 and 2"),
        (b"trainer: {max_time: 12:30:00}", "DD:HH:MM:SS"),
        (b"data: {batch_size: every}", "null"),
        (b"optimizer: {name: AdamW}", "chooses a class is class_path"),
        (b"optimiser: SGD", "Did you mean optimizer?"),
        (b"trainer: {max_epochs: ten}", "trainer.max_epochs cannot be 'ten'"),
        (b"optimizer: {class_path: SGD, init_args: {momentun: 1}}", "Did you mean momentum?"),
    ],
)
def test_a_faulty_config_is_explained(refusal, content, cause):
    Path("mine.yaml").write_bytes(content)
    assert cause in refusal("fit --config mine.yaml")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fitt", "Did you mean fit?"),
        ("fit --config lbfsg", "Did you mean lbfgs?"),
        ("fit --optimizer NewtonGC", "Did you mean Newton"),
        ("fit --optimizer no_such_module.Adam", "No module named 'no_such_module'"),
        ("fit --optimizer LBFGS --optimizer.max_itr 3", "Did you mean max_iter?"),
        ("fit --optimizer NewtonCG --optimizer.lr -1", "lr must be"),
        ("fit --trainer.max_epoch 1", "Did you mean trainer.max_epochs?"),
        ("fit --trainer.precision 13", "trainer.precision cannot be '13'"),
        ("fit --trainer.devices 0", "the trainer's settings are wrong"),
        ("fit --model CCN", "Did you mean CNN?"),
        ("fit --data.batch_size 0", "batch_size must be 1 or more"),
        ("test --ckpt_path gone.ckpt", "there is no checkpoint gone.ckpt"),
        ("test gone/last.ckpt", "there is no checkpoint gone/last.ckpt"),
        ("fit runs/gone/version_0", "no config file or run folder runs/gone/version_0"),
        ("fit --seed -1", "--seed must be between"),
        ("compare --seed -1", "--seed must be between"),
        ("compare --optimizers LBGFS", "Did you mean LBFGS?"),
        ("compare --passes 0", "--passes must be"),
        ("compare --pases 1", "--pases"),
    ],
)
def test_a_mistake_gets_one_line_and_starts_no_run(refusal, line, cause):
    assert cause in refusal(line)
    assert not list(Path().glob("runs/*/*"))


def test_numbers_and_times_are_read_as_they_were_typed(run, my):
    Path("mine.yaml").write_text(
        "model: {class_path: my.Complete, note: 007, scale: 010}\nseed: 0123\n"
        "trainer.max_epochs: 010\ntrainer:\n  max_time: 1:12:30:00\n  max_steps: 1\n"
        "trainer.min_steps: 01\n"
        "lr_scheduler: {class_path: MultiStepLR}\noptimizer: SGD\n"
    )
    cli = run("fit mine.yaml --lr_scheduler.milestones", "[010, 020]")
    assert (cli.model.hparams.note, cli.model.hparams.scale) == ("007", 10)
    assert (cli.trainer.max_epochs, cli.trainer.max_steps, cli.trainer.min_steps) == (10, 1, 1)
    assert cli.settings["seed_everything"] == 123
    assert cli.settings["trainer"]["max_time"] == "1:12:30:00"
    assert list(cli.trainer.lr_scheduler_configs[0].scheduler.milestones) == [10, 20]


def test_a_merged_key_may_be_overridden():
    Path("mine.yaml").write_text("a: &a {x: 1, y: 2}\nb: {<<: *a, x: 3}\nc: [{x: 4}, {x: 5}]\n")
    assert read_config("mine.yaml")["b"] == {"x": 3, "y": 2}


def test_a_shipped_config_has_several_spellings():
    expected = plan("fit", ["--config", "newton_cg"])
    for args in (["newton_cg"], ["-c", "NewtonCG"], ["--config=configs/newton_cg.yaml"]):
        assert plan("fit", args) == expected


def test_a_plain_name_prefers_our_optimizer():
    assert optimizer_path("lbfgs") == "torchopt_ext.LBFGS"
    assert optimizer_path("torch.optim.LBFGS") == optimizer_path("torch.LBFGS")
    assert optimizer_path("torch.optim.LBFGS") == "torch.optim.LBFGS"
    assert optimizer_path("adamw") == "torch.optim.AdamW"


def test_another_optimizer_inherits_no_option(run, tiny):
    cli = run("fit --config lbfgs --optimizer.momentum 0.5 --optimizer SGD", tiny, ONE_STEP)
    (optimizer,) = cli.trainer.optimizers
    assert type(optimizer) is torch.optim.SGD
    assert (optimizer.defaults["weight_decay"], optimizer.defaults["momentum"]) == (0, 0.5)


def test_the_same_optimizer_keeps_its_options(run, tiny):
    Path("more.yaml").write_text("optimizer:\n  max_iter: 2\n")
    cli = run("fit -c lbfgs -c more.yaml --optimizer torchopt_ext.LBFGS", tiny, ONE_STEP)
    (optimizer,) = cli.trainer.optimizers
    assert type(optimizer) is torchopt_ext.LBFGS
    assert (optimizer.defaults["weight_decay"], optimizer.defaults["max_iter"]) == (1e-4, 2)


@pytest.mark.slow
@pytest.mark.parametrize("word", ["all", "null"])
def test_the_whole_set_is_all_or_null(run, tiny, word):
    Path("mine.yaml").write_text(f"data:\n  batch_size: {word}\n")
    for choice in ("--config=mine.yaml", f"--data.batch_size={word}"):
        assert run("fit", choice, tiny, ONE_STEP).datamodule.train_dataloader().size == 110


@pytest.mark.parametrize(
    ("line", "option"),
    [
        ("fit", "--trainer.default_root_dir"),
        ("compare", "--out"),
        ("landscape rosenbrock --max_iter 1", "--out"),
    ],
)
def test_a_read_only_folder_is_explained(refusal, monkeypatch, line, option):
    def deny(*_, **__):  # permission bits do not stop root
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "mkdir", deny)
    message = refusal(line)
    assert "cannot write to runs" in message
    assert f"Permission denied. Choose another place with {option}." in message


@pytest.mark.parametrize("command", ["fit", "validate", "test"])
def test_help_is_one_screen_of_options_that_exist(capsys, command):
    main([command, "--help"])
    short = capsys.readouterr().out
    assert len(short.splitlines()) <= 24
    assert max(map(len, short.splitlines())) <= 80
    with pytest.raises(SystemExit):
        main([command, "--help-all"])
    whole = capsys.readouterr().out
    named = set(re.findall(r"--[a-z_.]*[a-z]\b(?![.-])", short))
    assert {"--model", "--data", "--ckpt_path"} <= named
    assert [name for name in named if name not in whole] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", [*OPTIMIZERS, "Images", "MLP"])
def test_help_describes_every_option(capsys, name):
    key = {"Images": "data", "MLP": "model"}.get(name, "optimizer")
    with pytest.raises(SystemExit):
        main(["fit", f"--{key}.help", name, "--seed=1"])
    entries = re.findall(rf"(?m)^  --{key}\.(\w+) .*?\s\s+(.*)", capsys.readouterr().out)
    assert entries
    assert [option for option, words in entries if words.startswith("(")] == []


IN_A_NEW_PROCESS = """
import contextlib, sys
from torchopt_ext.recipes.__main__ import main

with contextlib.suppress(SystemExit):
    main(["fit", "--config", "lbfsg"])
print("Lightning was imported:", "lightning" in sys.modules)

for name in [name for name in sys.modules if name.startswith("torchopt_ext.recipes")]:
    del sys.modules[name]
sys.modules.update(lightning=None, jsonargparse=None, matplotlib=None, rich=None, yaml=None)
from torchopt_ext.recipes.__main__ import main
main(["compare"])
"""


@pytest.mark.slow
def test_a_mistyped_config_and_a_missing_extra_are_reported_without_lightning():
    done = subprocess.run([sys.executable, "-c", IN_A_NEW_PROCESS], capture_output=True, text=True)
    mistyped, missing = done.stderr.splitlines()
    assert "Did you mean lbfgs?" in mistyped
    assert done.stdout == "Lightning was imported: False\n"
    assert 'pip install ".[recipes]"' in missing
    assert done.returncode == 2


def test_a_class_path_finds_a_module_in_the_current_folder(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    (tmp_path / "mine.py").write_text("import torch\nclass Mine(torch.optim.SGD): pass\n")
    main(["fit", tiny, "--optimizer=mine.Mine", "--trainer.max_epochs=1"])
    assert (tmp_path / "runs/MLP-Mine/version_0/checkpoints/last.ckpt").exists()
