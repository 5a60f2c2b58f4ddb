"""The test accuracy of each shipped config on full MNIST."""

import tempfile
import time
from collections.abc import Mapping
from typing import NamedTuple

from benchmarks.harness import Headline, publish, reference_data, table
from torchopt_ext.recipes import shipped_configs
from torchopt_ext.recipes.command.cli import RecipeCLI
from torchopt_ext.recipes.command.config_files import read_config


class Run(NamedTuple):
    config: str
    model: str
    batch: int | str
    epochs: int
    closure_calls: int
    cpu_seconds: float
    accuracy: float


def train(config: str, overrides: Mapping[str, object] | None = None) -> Run:
    with tempfile.TemporaryDirectory() as runs:
        options = {
            "data.root": reference_data() / "mnist",
            "trainer.default_root_dir": runs,
            "trainer.logger": "false",
            "trainer.enable_progress_bar": "false",
            **(overrides or {}),
        }
        began = time.process_time()
        cli = RecipeCLI(["fit", config, *(f"--{key}={value}" for key, value in options.items())])
        seconds = time.process_time() - began
    model, data, trainer = cli.model, cli.datamodule, cli.trainer
    accuracy = trainer.test(model, data, verbose=False)[0]["test/accuracy"]
    name, batch = type(model).__name__, data.batch_size or "all"
    return Run(config, name, batch, trainer.max_epochs, model.closure_calls, seconds, accuracy)


def main() -> None:
    runs = [train(config) for config in shipped_configs() if "data" in read_config(config)]
    of_the_mlp = [run.accuracy for run in runs if run.model == "MLP"]
    rows = [
        (f"`{config}`", *settings, f"{calls:,}", f"{seconds:.0f}", f"{accuracy:.2%}")
        for config, *settings, calls, seconds, accuracy in runs
    ]
    header = ["Config", "Model", "Batch", "Epochs", "Closure calls", "CPU seconds", "Test accuracy"]
    publish(
        __file__,
        "The shipped configs on MNIST",
        "`torchopt-ext fit --config NAME --data.root FOLDER` with seed 0, on 55,000 training "
        "images. The final weights are scored on the 10,000 test images. `bfgs` and `newton` "
        "train a linear model of 7x7 pooled images, which limits their accuracy.",
        table(header, rows),
        summary=[
            Headline(
                "MNIST from the shipped configs",
                "none",
                f"A 784-128-10 network reaches {min(of_the_mlp):.1%} to {max(of_the_mlp):.1%} "
                f"test accuracy with each of {len(of_the_mlp)} optimizers",
                "One seed, and the configs differ in batch size and epochs",
            )
        ],
    )


if __name__ == "__main__":
    main()
