"""What a run shows in TensorBoard."""

import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from torch.utils.tensorboard.summary import hparams

# `train/loss_epoch`, `val_loss` and `validation/loss` are all curves of the metric `loss`.
STAGE, SUFFIX = r"(?:train|val)[a-z]*[/_]", r"(?:_epoch|_step)?"
OPTIMIZER_TAGS = ("optimizer/step_size", "optimizer/grad_norm", "train/closure_calls")


class RunLogger(TensorBoardLogger):
    """Writes into exactly `folder`, and lays out the Custom Scalars tab for what is logged."""

    def __init__(self, folder: Path) -> None:
        number = folder.name.removeprefix("version_")
        super().__init__(folder.parent, "", int(number) if number.isdecimal() else folder.name)
        self._tags: set[str] = set()

    @rank_zero_only
    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        if self.hparams:  # the command's record comes first, and includes the model's arguments
            return
        self.hparams = dict(params)
        plain = {k: v if isinstance(v, int | float) else str(v) for k, v in self.hparams.items()}
        # Without the experiment's summary, TensorBoard makes columns from all runs, not the first.
        _experiment, session, _end = hparams(plain, {})
        self.experiment.file_writer.add_summary(session)

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        super().log_metrics(metrics, step)
        if not self._tags.issuperset(metrics):
            before = _layout(self._tags)
            self._tags.update(metrics)
            if (layout := _layout(self._tags)) != before:
                self.experiment.add_custom_scalars(layout)


def _layout(tags: set[str]) -> dict[str, Any]:
    """One chart for each metric, with its training and validation curves together."""
    by_pass = {tag.partition("/")[2]: re.escape(tag) for tag in tags if tag.startswith("by_pass/")}
    curves = (re.fullmatch(f"{STAGE}(.+?){SUFFIX}", tag) for tag in tags - {*OPTIMIZER_TAGS})
    groups = {
        "Against passes over the data": by_pass,
        "Training and validation": {m[1]: STAGE + re.escape(m[1]) + SUFFIX for m in curves if m},
        "Optimizer": {tag.partition("/")[2]: tag for tag in OPTIMIZER_TAGS if tag in tags},
    }
    return {
        title: {
            name: ["Multiline", [f"^{charts[name]}$"]]
            for name in sorted(charts, key=lambda name: (not name.endswith("loss"), name))
        }
        for title, charts in groups.items()
        if charts
    }


def how_to_view(folder: Path) -> str:
    return (
        f"The curves:  tensorboard --logdir {shlex.quote(str(folder))}\n"
        "             then open http://localhost:6006/#custom_scalars"
    )
