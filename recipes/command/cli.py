"""`fit`, `validate` and `test`, on LightningCLI."""

import os
import shlex
import socket
from argparse import ArgumentError
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import torch
import yaml
from jsonargparse import ArgumentParser, set_dumper, set_loader
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import LambdaCallback, ProgressBar, RichProgressBar
from lightning.pytorch.callbacks.progress.rich_progress import RichProgressBarTheme
from lightning.pytorch.cli import (
    LightningArgumentParser,
    LightningCLI,
    LRSchedulerTypeTuple,
    instantiate_class,
)
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.optim import Optimizer

from torchopt_ext import Status, StepReport
from torchopt_ext.lightning import OptimizerSupport, ReportLogger

from ..callbacks import ExactResume, LogInterval, StopOnFailure
from ..classifiers import Classifier
from ..data import Images
from ..errors import UsageError, causes_in, check_seed, expanded, explain, writing
from ..recipe import Recipe
from ..schedule import scheduled
from .arguments import Job, plan
from .board import RunLogger, how_to_view
from .checkpoints import LAST, RESUME_KEY, Origin, continuations, read_checkpoint, resume_key
from .classes import defines, same_class, short_name
from .config_files import as_yaml, load_yaml
from .runs import ROOT_OPTION, AtomicCheckpointIO, LastCheckpoint, new_version

TRAINER_DEFAULTS = {
    "accelerator": "auto",
    "devices": 1,
    "default_root_dir": "runs",
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "log_every_n_steps": None,
}
DEFAULT_EPOCHS = 10
SHIPPED = "The defaults are for MNIST images. For another task, give both --model and --data."
UNREMARKABLE = (Status.RUNNING, Status.MAX_ITER, Status.MAX_EVAL)

say = rank_zero_only(partial(print, flush=True))


class RecipeCLI(LightningCLI):
    """Runs one subcommand, given as `["fit", "--config", "lbfgs"]`, as it is constructed."""

    def __init__(self, job: Job | list[str]) -> None:
        self.job = job if isinstance(job, Job) else plan(job[0], job[1:])
        self.command = self.job.command
        self.checkpoint: Path | None = None
        strict = {"exit_on_error": False, "allow_abbrev": False}
        set_dumper("yaml", as_yaml)  # its own would turn the text "1e3" into a number
        set_loader("yaml", load_yaml, (yaml.YAMLError,))
        super().__init__(
            LightningModule,
            LightningDataModule if self.job.classes["data"] else None,
            subclass_mode_model=True,
            subclass_mode_data=True,
            save_config_callback=None,
            trainer_defaults=TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_kwargs={"prog": "torchopt-ext", **strict, self.command: strict},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            args=[self.command, *self.job.args],
        )

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        return {self.command: LightningCLI.subcommands()[self.command]}  # each takes time to build

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        self.command_parser = parser
        parser.add_optimizer_args((Optimizer,))
        parser.add_lr_scheduler_args(LRSchedulerTypeTuple)
        cosine = "Take lr to zero along half a cosine. By default, unless the optimizer averages."
        parser.add_argument("--anneal", type=bool | None, help=cosine)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            self.config = parser.parse_args(args)
        except ArgumentError as error:
            raise UsageError(explain(str(error), self._options_of)) from error
        settings = yaml.safe_load(parser.dump(self.config, skip_none=False, skip_validation=True))
        self.settings = settings[self.command]
        check_seed(self.settings["seed_everything"])
        if self.settings["anneal"] and not self.job.classes["optimizer"]:
            raise UsageError("--anneal needs --optimizer: the model's own keeps its own schedule.")
        if self.job.origin.settings:
            self._follow_checkpoint(self.job.origin.settings)
        if self.settings["anneal"] is None:
            averages = self._options_for("optimizer").get("average")
            self.settings["anneal"] = bool(self.job.classes["optimizer"] and not averages)

    def _options_for(self, section: str) -> dict[str, Any]:
        return (self.settings.get(section) or {}).get("init_args", {})

    def _parse_ckpt_path(self) -> None:
        """`plan` has read the checkpoint's settings, and put them under the user's, not over."""

    def _options_of(self, class_path: str) -> list[str]:
        if not class_path:
            return [*self.command_parser.get_defaults().keys(), "optimizer.lr"]
        owner, skip = resolve_name(class_path), {"params", "optimizer"}
        return ArgumentParser().add_class_arguments(owner, skip=skip, fail_untyped=False)

    def _follow_checkpoint(self, saved: dict[str, Any]) -> None:
        for key in ("model", "optimizer") if self.command == "fit" else ("model",):
            theirs, ours = (_class_in(each, key) for each in (saved, self.settings))
            if not same_class(theirs, ours):
                raise UsageError(
                    f"{self.settings['ckpt_path']} was saved with the {key} {short_name(theirs)}, "
                    f"not {short_name(ours)}. Leave out --config and --{key} to go on with the "
                    "checkpoint's own settings."
                )
        # An optimizer's options come back with its state. States from before `average` lack that.
        given, kept = self._options_for("optimizer"), saved.get("optimizer") or {}
        for name, value in ({"average": False} | kept.get("init_args", {})).items():
            if self.command == "fit" and given.get(name, value) != value:
                say(f"optimizer.{name} stays {value}, as in the checkpoint, and not {given[name]}.")
                given[name] = self.config.fit.optimizer.init_args[name] = value

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except ValueError as error:
            if not str(error).startswith("Does not validate"):
                raise
            # A class among the settings, such as a callback, turned down its arguments.
            raise UsageError(causes_in(str(error))) from error

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        parsed = self.config_init[self.command]
        options = parsed.trainer
        self.settings["seed_everything"] = parsed.seed_everything  # the one drawn, if it was `true`
        if options.max_epochs is None and options.max_steps == -1 and options.max_time is None:
            kwargs["max_epochs"] = DEFAULT_EPOCHS
        # If the optimizer or the images fail, no folder is made and no second process started.
        if self.job.classes["optimizer"]:
            self._give_optimizer(parsed)
        self.data_title = self._describe_data()
        say(f"Data: {self.data_title}")

        # The other ranks write nothing, so they need no folder.
        writes = getattr(rank_zero_only, "rank", 0) == 0 and not options.fast_dev_run
        root = kwargs["default_root_dir"] = expanded(options.default_root_dir or "runs")
        parent = self._parent_folder(root)
        with writing(parent, ROOT_OPTION):
            self.folder = new_version(parent) if writes else parent
        if options.logger in (None, True):
            kwargs["logger"] = RunLogger(self.folder)
        else:
            kwargs["default_root_dir"] = self.folder
        if options.log_every_n_steps is None:
            kwargs["log_every_n_steps"] = 1  # until LogInterval knows better
        callbacks, plugins = self._callbacks(options), _listed(options.plugins)
        _add(plugins, AtomicCheckpointIO(), kind=CheckpointIO)
        try:
            trainer = super().instantiate_trainer(callbacks=callbacks, plugins=plugins, **kwargs)
        except (MisconfigurationException, ValueError) as error:
            if writes:
                self.folder.rmdir()
            raise UsageError(f"the trainer's settings are wrong: {error}") from error

        resumes = self.command == "fit" and parsed.ckpt_path
        with writing(self.folder, ROOT_OPTION):
            if writes:
                (self.folder / "config.yaml").write_text(as_yaml(self.settings), encoding="utf-8")
            if writes and resumes:
                (self.folder / RESUME_KEY).write_text(resume_key(parsed.ckpt_path, self.settings))
            if self.command != "fit" or self.job.classes["optimizer"]:
                self._log_hyperparameters(trainer)
        if resumes:
            parsed.ckpt_path = self._furthest_checkpoint(trainer, parent)
        if trainer.precision == "64-true":
            self.model.double()  # Lightning would cast after it loads, and so round the weights
        if trainer.world_size > 1 and trainer.num_nodes == 1:
            _keep_gloo_on_loopback()
        return trainer

    def _furthest_checkpoint(self, trainer: Trainer, parent: Path) -> str:
        """A requeued job repeats its line, and must go on from where that line last got to."""
        for path in continuations(self.settings, parent):
            saved = read_checkpoint(path, self.settings["weights_only"] is not False)
            epochs, steps = trainer.max_epochs or -1, trainer.max_steps
            if not (0 <= epochs <= saved["epoch"] or 0 <= steps < saved["global_step"]):
                say(f"This checkpoint was resumed before, so the run goes on from {path}.")
                return str(path)
        return self.settings["ckpt_path"]

    def _give_optimizer(self, parsed: Any) -> None:
        model = self.model
        make_optimizer = partial(instantiate_class, init=parsed.optimizer.as_dict())
        try:  # A model that builds its layers in `setup` has no parameters yet.
            make_optimizer(list(model.parameters()) or [torch.zeros(1, requires_grad=True)])
        except (TypeError, ValueError) as error:
            raise UsageError(f"{short_name(parsed.optimizer.class_path)}: {error}") from error
        scheduler = parsed.get("lr_scheduler")
        make_scheduler = scheduler and partial(instantiate_class, init=scheduler.as_dict())
        if isinstance(model, Recipe):
            model.make_optimizer, model.make_scheduler = make_optimizer, make_scheduler
            model.anneal = self.settings["anneal"]
            return
        if self.command == "fit" and defines(type(model), "configure_optimizers"):
            name = short_name(parsed.optimizer.class_path)
            say(f"Optimizer: {name}, in place of {type(model).__name__}.configure_optimizers")
        # Under manual optimization Lightning steps no scheduler, so the cosine would stand still.
        self.settings["anneal"] &= model.automatic_optimization
        recipe = make_optimizer, make_scheduler, self.settings["anneal"]
        model.configure_optimizers = partial(scheduled, model, *recipe)

    def _describe_data(self) -> str:
        if isinstance(self.datamodule, Images):
            if type(self.datamodule) is Images:
                # The default folder is a relative path too, which the checkpoint must know of.
                self.settings["data"].setdefault("init_args", {})["root"] = self.datamodule.root
            return str(self.datamodule.splits)
        if self.datamodule is not None:
            return type(self.datamodule).__name__
        own_data = isinstance(self.model, Recipe) and self.model.own_data
        return own_data or f"{type(self.model).__name__}'s own loaders"

    def _parent_folder(self, root: Path) -> Path:
        """runs/MODEL-OPTIMIZER. Scores go inside the run that they score, if that is there."""
        named = [self.settings[key] for key in ("model", "optimizer") if self.settings.get(key)]
        parent = root / "-".join(short_name(section["class_path"]) for section in named)
        if self.command != "fit" and self.settings["ckpt_path"]:
            scored = Path(self.settings["ckpt_path"]).resolve().parent.parent
            if scored.parent == parent.resolve():
                return parent / scored.name / self.command
        return parent

    def _callbacks(self, options: Any) -> list[Callback]:
        callbacks = _listed(options.callbacks)
        reports = ReportLogger(options.log_every_n_steps or 1)
        if options.log_every_n_steps is None:
            callbacks.append(LogInterval(reports))
        if options.log_every_n_steps != 0:
            _add(callbacks, reports)
        for callback in (OptimizerSupport(), StopOnFailure(), ExactResume()):
            _add(callbacks, callback)
        if not self.job.classes["optimizer"]:  # it is known only once the model has built it
            callbacks.append(LambdaCallback(on_fit_start=self._log_hyperparameters))
        if options.enable_progress_bar is not False:
            theme = RichProgressBarTheme(metrics_format=".4g")  # a PINN's loss is far below 0.001
            _add(callbacks, RichProgressBar(theme=theme), kind=ProgressBar)
        saves = options.enable_checkpointing is not False and not options.fast_dev_run
        if self.command == "fit" and saves:
            self.checkpoint = self.folder / LAST
            folders = list(dict.fromkeys([os.getcwd(), *self.job.origin.folders]))
            origin = Origin(self.settings | {"ckpt_path": None}, folders)
            callbacks.append(LastCheckpoint(self.checkpoint, origin))
        return callbacks

    def _log_hyperparameters(self, trainer: Trainer, *_: Any) -> None:
        """TensorBoard ticks five names: those that differ between runs, and then by the alphabet.

        So the names are chosen to put batch_size, data, lr, model and optimizer first.
        """
        settings, keys = self.settings, ("model", "data", "optimizer", "lr_scheduler")
        model, data, optimizer, schedule = map(self._options_for, keys)
        name = _class_in(settings, "optimizer")
        if trainer.optimizers:
            own = trainer.optimizers[0]
            name, optimizer = f"{type(own).__module__}.{type(own).__name__}", own.defaults
        schedules = [type(each.scheduler).__name__ for each in trainer.lr_scheduler_configs]
        if settings.get("lr_scheduler"):
            schedules = [short_name(settings["lr_scheduler"]["class_path"])]
        batch_size = (model | data).get("batch_size")
        if isinstance(self.datamodule, Images):
            batch_size, data = self.datamodule.train_dataloader().size, {}
        flat = {
            "batch_size": batch_size,
            "data": self.data_title,
            "lr": optimizer.get("lr"),
            "model": type(self.model).__name__,
            "optimizer": short_name(name),
            "schedule": ", ".join(schedules) or ("cosine" if settings["anneal"] else "none"),
            "seed": settings["seed_everything"],
            "trainer.max_epochs": trainer.max_epochs or -1,
            **{f"trainer.{key}": settings["trainer"][key] for key in ("precision", "devices")},
        }
        prefixes = "optimizer", "schedule", "options.model", "options.data"
        for prefix, section in zip(prefixes, (optimizer, schedule, model, data), strict=True):
            flat |= {f"{prefix}.{key}": value for key, value in section.items()}
        for logger in trainer.loggers:
            logger.log_hyperparams({key: value for key, value in flat.items() if value is not None})

    def _run_subcommand(self, subcommand: str) -> None:
        try:
            with writing(self.folder, ROOT_OPTION, only_if_full=True):
                super()._run_subcommand(subcommand)
        except SystemExit:  # how Lightning ends after Ctrl-C or SIGTERM
            if self._saved():
                say(f"Stopped. To go on: torchopt-ext fit --ckpt_path {self._saved()}")
            raise SystemExit(143 if self.trainer.received_sigterm else 130) from None
        except MisconfigurationException as error:  # such as a model with no `test_step`
            raise UsageError(str(error)) from error
        except Exception as error:
            mismatched = isinstance(self.model, Classifier) != isinstance(self.datamodule, Images)
            if mismatched and not isinstance(error, UsageError):
                given = f"{type(self.model).__name__} was given {self.data_title}"
                error.add_note(f"\n{given}. {SHIPPED}")
            if self._saved() and self.trainer.global_step:
                error.add_note(f"The last good checkpoint is {self._saved()}.")
            raise

    def _saved(self) -> str:
        """This run's checkpoint, quoted for a shell, if there is one."""
        exists = self.checkpoint and self.checkpoint.exists()
        return shlex.quote(str(self.checkpoint)) if exists else ""

    def after_fit(self) -> None:
        if self.settings["ckpt_path"] and self.checkpoint and not self._saved():
            limit = "max_time" if self.trainer.should_stop else "max_epochs"
            limit = "max_steps" if self.trainer.global_step == self.trainer.max_steps else limit
            say(f"That run had already finished. To train on, raise --trainer.{limit}.")
            return
        metrics = self.trainer.callback_metrics
        if scores := [f"{k} {v:.4g}" for k, v in metrics.items() if k.startswith("val")]:
            say(f"After {self.trainer.global_step:,} steps: {', '.join(scores)}")
        report = getattr(self.trainer.optimizers[0], "report", None)
        if isinstance(report, StepReport) and report.status not in UNREMARKABLE:
            say(f"The last step: {report.status.message}")
        model, data = type(self.model), type(self.datamodule)
        has_test_set = defines(data, "test_dataloader") or defines(model, "test_dataloader")
        if self._saved() and has_test_set and defines(model, "test_step"):
            say(f"Test it:     torchopt-ext test --ckpt_path {self._saved()}")
        elif self._saved():
            say(f"Checkpoint:  {self._saved()}")
        if isinstance(self.trainer.logger, RunLogger):
            say(how_to_view(self.folder.parents[1]))

    def before_test(self) -> None:
        if not self.settings["ckpt_path"]:
            say("No --ckpt_path was given, so these scores are those of an untrained model.")

    before_validate = before_test


def _class_in(settings: dict[str, Any], key: str) -> str:
    return (settings.get(key) or {}).get("class_path", "that the model builds")


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list) else [value]


def _add(given: list[Any], ours: Any, kind: type | None = None) -> None:
    """Add a callback or a plugin, unless the user gave one of its kind."""
    if not any(isinstance(each, kind or type(ours)) for each in given):
        given.append(ours)


def _keep_gloo_on_loopback() -> None:
    """On one machine, gloo would still listen at the host name's address, which may not resolve."""
    for _, interface in socket.if_nameindex():
        if interface in ("lo", "lo0"):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
