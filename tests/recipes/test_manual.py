"""The command lines and the config in the manual work as typed, on a smaller budget."""

import re
import shlex
from pathlib import Path

import pytest

from torchopt_ext.recipes.__main__ import main

PAGE = (Path(__file__).parents[2] / "docs/recipes.md").read_text()
ON_THE_CPU = ["--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"]
SMALLER = {
    "fit": [*ON_THE_CPU, "--trainer.limit_train_batches=1", "--trainer.limit_val_batches=1"],
    "test": ON_THE_CPU,
    "compare": ["--passes=1", "--model=SoftmaxRegression", "--accelerator=cpu"],
}
WITH_A_WIDTH = """

class Net(Net):
    def __init__(self, width: int):
        super().__init__()
"""


@pytest.fixture(autouse=True)
def _the_readers_project(my):
    Path("my.py").write_text(Path("my.py").read_text() + WITH_A_WIDTH)


@pytest.mark.slow
def test_the_command_lines_run_in_order():
    for line in re.findall(r"^torchopt-ext (.*)", PAGE, flags=re.MULTILINE):
        words = shlex.split(line, comments=True)
        main(words + SMALLER.get(words[0], []))
    assert {run.name for run in Path("runs").iterdir()} >= {
        "MLP-AutoAdam",
        "Net-AutoAdam",
        "compare",
    }
    assert Path("paths.png").exists()


@pytest.mark.slow
def test_the_config_trains_the_readers_model(monkeypatch, tmp_path):
    monkeypatch.setenv("SCRATCH", str(tmp_path / "scratch"))
    Path("mine.yaml").write_text(re.search(r"```yaml\n(.*?)```", PAGE, flags=re.DOTALL)[1])
    main(["fit", "--config", "mine.yaml", *SMALLER["fit"]])
    assert Path("scratch/runs/Net-AutoAdam/version_0/checkpoints/last.ckpt").exists()
