"""Logging what each optimizer step did."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from ..optim.base import COUNT, check_option
from ..result import StepReport


class ReportLogger(Callback):
    """Log each optimizer step's `report` to the trainer's loggers.

    The scalars are `optimizer/loss`, `step_size`, `grad_norm`, `evaluations`, `iterations` and
    `status` (the value of a `Status`), with the method's own metrics under `optimizer_details/`.
    Whenever the status changes, TensorBoard's Text tab gets its name and meaning, as
    `optimizer/status_in_words`.

    A report describes the accepted point, so no trial of a line search is ever logged. With several
    optimizers the groups are `optimizer_0`, `optimizer_1` and so on. One without a report, such as
    any of torch's, is passed over.

    Args:
        every_n_steps: Log one step in this many. Only those steps sync with the host, so raise it
            when an Adam variant runs on a GPU.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> trainer = Trainer(callbacks=[ReportLogger()])
    """

    def __init__(self, every_n_steps: int = 1) -> None:
        check_option("every_n_steps", every_n_steps, COUNT)
        self.every_n_steps = every_n_steps
        self._last: dict[int, StepReport] = {}
        self._last_steps = 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._last, self._last_steps = {}, 0

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        # Lightning's x-axis counts batches that stepped; global_step counts every optimizer.
        automatic = pl_module.automatic_optimization
        steps = trainer.global_step if automatic else trainer.fit_loop.total_batch_idx + 1
        accumulating, self._last_steps = steps == self._last_steps, steps
        if accumulating or steps % self.every_n_steps or not trainer.is_global_zero:
            return
        for index, optimizer in enumerate(trainer.optimizers):
            report, last = getattr(optimizer, "report", None), self._last.get(index)
            if not isinstance(report, StepReport) or report is last:  # a GradScaler skips steps
                continue
            self._last[index] = report
            group = "optimizer" if len(trainer.optimizers) == 1 else f"optimizer_{index}"
            for logger in trainer.loggers:
                logger.log_metrics(_scalars(report, group), step=steps - 1)
                changed = last is None or last.status is not report.status
                if changed and isinstance(logger, TensorBoardLogger):
                    words = f"{report.status.name}: {report.status.message}"
                    logger.experiment.add_text(f"{group}/status_in_words", words, steps - 1)


def _scalars(report: StepReport, group: str) -> dict[str, float]:
    common = {f"{group}/{name}": value for name, value in vars(report).items() if name != "details"}
    details = {f"{group}_details/{name}": value for name, value in report.details.items()}
    return {tag: float(value) for tag, value in (common | details).items() if value is not None}
