"""`compare`: our optimizers against torch's, on the same model, seed and budget."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn
from rich.table import Column, Table

import torchopt_ext as ours
from torchopt_ext.lightning import ReportLogger

from ..classifiers import CNN, MLP, SoftmaxRegression
from ..data import Images
from ..errors import Parser, UsageError, check_seed, expanded, known_name, writing
from .board import RunLogger, how_to_view
from .classes import optimizer_path, short_name
from .race import Budget, Entrant, Standing, score
from .runs import new_version

BATCH = 128
MODELS = {model.__name__: model for model in (MLP, CNN, SoftmaxRegression)}
# Every step opens with a call at its start. These spread that cost, yet end near the budget.
SHORT_STEPS = {"max_iter": 10, "max_eval": 10}
STRONG_WOLFE = {"line_search_fn": "strong_wolfe"}
NEWTON_STEPS = 10  # its Hessians are not charged, so the budget alone would not bound its time
ENTRANTS = (
    Entrant("AutoAdam", ours.AutoAdam, BATCH, {"average": True}),
    Entrant("PolyakAdam", ours.PolyakAdam, BATCH),
    Entrant("SingleBetaAdam", ours.SingleBetaAdam, BATCH),
    Entrant("LineSearchGD", ours.LineSearchGD, BATCH),
    Entrant("torch.AdamW", torch.optim.AdamW, BATCH),
    Entrant("torch.SGD", torch.optim.SGD, BATCH, {"lr": 0.1}),
    Entrant("LBFGS", ours.LBFGS, None, SHORT_STEPS),
    Entrant("NonlinearCG", ours.NonlinearCG, None, SHORT_STEPS),
    Entrant("NewtonCG", ours.NewtonCG, None),
    Entrant("torch.LBFGS", torch.optim.LBFGS, None, SHORT_STEPS | STRONG_WOLFE),
    Entrant("BFGS", ours.BFGS, None, SHORT_STEPS, small_model=True),
    Entrant("Newton", ours.Newton, None, small_model=True, max_steps=NEWTON_STEPS),
)


class Outcome(NamedTuple):
    entrant: Entrant
    curve: list[Standing]
    test_accuracy: float
    closure_calls: int


def main(args: list[str]) -> None:
    options = _parser().parse_args(args)
    if not 0 < options.passes < float("inf"):
        raise UsageError(f"--passes must be a finite number above 0, not {options.passes}.")
    check_seed(options.seed)
    entrants = list({each.label: each for each in map(_entrant, options.optimizers)}.values())
    entrants = entrants or list(ENTRANTS)
    options.model = known_name("model", options.model, MODELS, ". To train your own, use `fit`")
    data = Images(options.name, options.root, download=options.download, mirror=options.mirror)
    console = Console(highlight=False, markup=False)
    say = partial(console.print, soft_wrap=True)
    say(f"Data: {data.splits}")
    say(f"Model: {options.model}. Seed: {options.seed}. Budget: {options.passes:g} passes each.")
    parent = expanded(options.out) / "compare"
    with writing(parent, "--out"):
        folder = new_version(parent)

    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()
    bars, outcomes = Progress(*columns, TextColumn("{task.fields[loss]}"), console=console), []
    with bars, _steady(), writing(folder, "--out"):
        tasks = [bars.add_task(each.label, total=options.passes, loss="") for each in entrants]
        for entrant, task in zip(entrants, tasks, strict=True):
            outcomes.append(_run(entrant, data, options, folder, partial(_advance, bars, task)))
            bars.update(task, completed=options.passes)
        title = f"{options.model} on {data.splits.title}"
        _picture(outcomes, title).savefig(folder / "curves.png", dpi=130)

    console.print(_table(outcomes))
    say(f"Picture:     {folder / 'curves.png'}")
    say(how_to_view(folder))


def _entrant(name: str) -> Entrant:
    """The row of that name, spelled in any way that `fit --optimizer` takes."""
    by_label = {entrant.label: entrant for entrant in ENTRANTS}
    with suppress(UsageError):
        name = short_name(optimizer_path(name))
    return by_label[known_name("row", name, by_label)]


def _parser() -> Parser:
    parser = Parser("compare", "Race our optimizers against torch's on one model, seed and budget.")
    add = parser.add_argument
    add("--optimizers", "--optimizer", nargs="+", default=[], metavar="NAME", help="default: all")
    add("--model", default="MLP", help=f"{', '.join(MODELS)} (default: %(default)s)")
    add("--passes", type=float, default=50, help="over the training set (default: %(default)s)")
    add("--seed", "--seed_everything", type=int, default=0, help="default: %(default)s")
    add("--data.name", dest="name", help="mnist-5k (default), mnist or fashion-mnist")
    add("--data.root", dest="root", help="a folder with the four IDX files")
    add("--data.download", dest="download", nargs="?", const=True, default=False, type=_flag)
    add("--data.mirror", dest="mirror", help="an address to download from")
    add("--accelerator", default="auto", help="as in Lightning (default: %(default)s)")
    add("--out", default="runs", help="where results go (default: %(default)s)")
    return parser


def _flag(word: str) -> bool:
    return bool(["false", "true"].index(word.lower()))


def _advance(bars: Progress, task: TaskID, standing: Standing) -> None:
    bars.update(task, completed=standing.passes, loss=f"loss {standing.train_loss:.2g}")


@contextmanager
def _steady() -> Iterator[None]:
    """One thread, unless the user chose a number, and no introductions from Lightning.

    On steps this small, threads gain little, and wait on each other if any core is busy.
    """
    logger = logging.getLogger("lightning.pytorch")
    level, threads = logger.level, torch.get_num_threads()
    logger.setLevel(logging.WARNING)
    torch.set_num_threads(threads if "OMP_NUM_THREADS" in os.environ else 1)
    try:
        yield
    finally:
        logger.setLevel(level)
        torch.set_num_threads(threads)


def _run(
    entrant: Entrant, data: Images, options: Any, folder: Path, show: Callable[[Standing], None]
) -> Outcome:
    torch.manual_seed(options.seed)
    data.seed, data.batch_size = torch.initial_seed(), entrant.batch_size
    model = SoftmaxRegression() if entrant.small_model else MODELS[options.model]()
    budget = Budget(options.passes, data, show)
    model.make_optimizer = partial(entrant.optimizer, **entrant.options)
    model.anneal = entrant.batch_size is not None and "average" not in entrant.options
    model.progress = budget.share_spent
    logger = RunLogger(folder / entrant.label)
    logger.log_hyperparams(
        {
            "optimizer": entrant.label,
            "lr": model.make_optimizer(model.parameters()).defaults["lr"],
            **{f"optimizer.{name}": value for name, value in entrant.options.items()},
            "model": type(model).__name__,
            "data": str(data.splits),
            "batch_size": data.train_dataloader().size,
            "schedule": "cosine" if model.anneal else "none",
            "seed": options.seed,
            "passes": options.passes,
        }
    )
    interval = len(data.train_dataloader())
    trainer = Trainer(
        accelerator=options.accelerator,
        devices=1,
        max_epochs=-1,
        max_steps=entrant.max_steps,
        limit_val_batches=0,  # the budget validates, off the clock
        logger=logger,
        log_every_n_steps=interval,
        callbacks=[budget.support, budget, ReportLogger(interval)],
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    try:
        trainer.fit(model, datamodule=data)
    except SystemExit:  # how Lightning ends after Ctrl-C
        raise KeyboardInterrupt from None
    accuracy = score(model, data.test_dataloader())["accuracy"]
    logger.log_metrics({"test/accuracy": accuracy}, step=trainer.global_step)
    logger.finalize("success")
    return Outcome(entrant, budget.curve, accuracy, model.closure_calls)


def _name(entrant: Entrant) -> str:
    return entrant.label + " (small model)" * entrant.small_model


def _table(outcomes: list[Outcome]) -> Table:
    headings = "batch", "train loss", "test accuracy", "closure calls", "passes", "seconds"
    table = Table(
        Column("optimizer", no_wrap=True),
        *(Column(name.replace(" ", "\n"), justify="right", no_wrap=True) for name in headings),
        caption=(
            "A closure call or a Hessian-vector product costs its batch; a step that has begun is "
            "finished. AutoAdam averages its weights, and the other mini-batch runs follow a "
            "cosine. Nothing is tuned: torch.SGD has lr 0.1, and torch.LBFGS a strong Wolfe "
            "search. BFGS and Newton train the small model, a softmax regression of 500 "
            f"parameters. Newton takes up to {NEWTON_STEPS} steps, with its Hessians not charged."
        ),
        caption_justify="left",
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
    )
    for entrant, curve, accuracy, calls in outcomes:
        end = curve[-1]
        table.add_row(
            _name(entrant),
            str(entrant.batch_size or "all"),
            f"{end.train_loss:.2e}",
            f"{accuracy:.1%}",
            f"{calls:,}",
            f"{end.passes:.0f}",
            f"{end.seconds:.1f}",
        )
    return table


def _picture(outcomes: list[Outcome], title: str) -> Figure:
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    by_pass, by_time, accuracy = figure.subplots(1, 3)
    for entrant, curve, *_ in outcomes:
        passes, seconds, losses, accuracies = zip(*curve, strict=True)
        line = ":" if entrant.small_model else "--" if entrant.label.startswith("torch.") else "-"
        style = {"color": f"C{ENTRANTS.index(entrant)}", "linestyle": line}
        by_pass.semilogy(passes, losses, label=_name(entrant), **style)
        by_time.semilogy(seconds, losses, **style)
        accuracy.plot(passes, [100 * each for each in accuracies], **style)
    by_pass.set(xlabel="passes over the training set", ylabel="training loss")
    by_time.set(xlabel="seconds", ylabel="training loss")
    accuracy.set(xlabel="passes over the training set", ylabel="validation accuracy (%)")
    finals = [100 * outcome.curve[-1].val_accuracy for outcome in outcomes]
    accuracy.set_ylim(max(min(finals) - 5, 0), min(max(finals) + 3, 100))
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    figure.suptitle(title)
    return figure
