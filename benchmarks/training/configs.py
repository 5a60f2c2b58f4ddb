"""The test accuracy of each shipped config on full MNIST."""

import tempfile
import time
from collections.abc import Mapping
from typing import NamedTuple

from benchmarks.harness import publish, reference_data, table
from torchopt_ext.recipes import shipped_configs
from torchopt_ext.recipes.command.cli import RecipeCLI
from torchopt_ext.recipes.command.config_files import read_config


class Run(NamedTuple):
    config: str
    model: str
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
    return Run(config, type(model).__name__, seconds, accuracy)


def main() -> None:
    runs = [train(config) for config in shipped_configs() if "data" in read_config(config)]
    rows = [
        (f"`{config}`", model, f"{seconds:.0f}", f"{accuracy:.2%}")
        for config, model, seconds, accuracy in runs
    ]
    publish(
        __file__,
        "The shipped configs on MNIST",
        "One seed, on all of MNIST. The configs differ in batch size and epochs, and the linear "
        "model sees only 7 x 7 pixels.",
        table(["Config", "Model", "CPU seconds", "Test accuracy"], rows),
    )


if __name__ == "__main__":
    main()
