"""Stores what the installed release writes: `python -m tests.release.write FOLDER`.

Run it once for each release, into a new folder. Never rewrite an existing one.
"""

import copy
import importlib
import inspect
import json
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

import torchopt_ext as ext
from tests.release import network

PUBLIC_MODULES = ["", ".calculus", ".lightning", ".plots", ".problems", ".recipes"]
RECIPES = {
    ".recipes.classifiers": ["CNN", "MLP", "SoftmaxRegression"],
    ".recipes.data": ["Images"],
    ".recipes.pinn": ["PINN"],
}
RUNS = {
    "polyak_adam": "--model SoftmaxRegression --trainer.max_epochs 1",
    "lbfgs": "--config lbfgs --model.hidden 2 --optimizer.history_size 2 --trainer.max_epochs 1",
    "pinn": "--config pinn --model.adam_epochs 1 --optimizer.history_size 2 --trainer.max_epochs 2",
    "auto_adam": "--config auto_adam --model.hidden 4 --optimizer.block_size 4 "
    "--trainer.max_epochs 1",
    "line_search_gd": "--config line_search_gd --model.hidden 4 --trainer.max_epochs 1",
}


def arguments(function):
    """[name, kind, default] for each argument. The default is None if there is none."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def describe(value):
    if not inspect.isclass(value):
        return {"calls": {"": arguments(value)} if callable(value) else {}}
    calls = {} if issubclass(value, int) else {"": arguments(value)}
    for owner in reversed(value.__mro__):
        if owner.__module__.startswith("torchopt_ext") and ".recipes" not in owner.__module__:
            for name, member in vars(owner).items():
                if inspect.isfunction(member) and not name.startswith("_"):
                    calls[name] = arguments(member)
    return {"calls": calls, "defined_in": value.__module__}


def interface():
    found = {}
    for path in [*PUBLIC_MODULES, *RECIPES]:
        module = importlib.import_module("torchopt_ext" + path)
        for name in RECIPES.get(path) or module.__all__:
            found[f"{module.__name__}:{name}"] = describe(getattr(module, name))
    return found


def valley(x):
    return (x[1:] - x[:-1] ** 2).square().sum() * 10 + (1 - x).square().sum()


def advance(x, optimizer, steps):
    def closure():
        optimizer.zero_grad()
        loss = valley(x)
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)


def pickled_optimizers():
    found = {}
    for name in ext.__all__:
        cls = getattr(ext, name)
        if inspect.isclass(cls) and issubclass(cls, torch.optim.Optimizer):
            x = torch.linspace(-1.2, 1, 6, dtype=torch.float64).requires_grad_()
            small = {"max_iter", "history_size"} & inspect.signature(cls).parameters.keys()
            optimizer = cls([x], **dict.fromkeys(small, 2))
            advance(x, optimizer, 2)
            found[name] = pickle.dumps((x, optimizer)), plain(optimizer.state[x])
    return found


def checkpoint(run):
    """A run part of the way through, as states and as a pickle, with the losses that followed."""
    model, optimizer = network.build(run)
    network.train(model, optimizer, range(network.SAVED_AT))
    saved = copy.deepcopy({"model": model.state_dict(), "optimizer": optimizer.state_dict()})
    saved["pickle"] = pickle.dumps((model, optimizer))
    further = range(network.SAVED_AT, network.SAVED_AT + network.FURTHER)
    return saved | {"losses": network.train(model, optimizer, further)}


def pickled_results():
    def bowl(x):
        return (x - 1).square().sum()

    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = ext.LBFGS([x])
    optimizer.step(lambda: bowl(x))
    results = [
        optimizer.report,
        ext.minimize(bowl, [3.0, 0.0]),
        ext.least_squares(lambda p: p * torch.arange(3) - torch.tensor([0.1, 2, 3.9]), [1.0]),
        ext.find_root(lambda x: x**2 - 2, 0, 2),
        ext.newton_system(lambda x: x**2 - 2, [[1.0], [-1.0]]),
        ext.linprog([3, 2], A_ub=[[1, 1], [1, 0]], b_ub=[4, 3], maximize=True, record=True),
        ext.calculus.taylor(bowl, [0.0, 0.0]),
        ext.calculus.classify(bowl, [1.0, 1.0]),
    ]
    return {type(result).__name__: (pickle.dumps(result), plain(result)) for result in results}


def plain(value):
    """A result as nested dicts, lists and strings, which compare equal even when they hold NaN."""
    if hasattr(value, "__dataclass_fields__"):
        return {name: plain(getattr(value, name)) for name in value.__dataclass_fields__}
    if isinstance(value, dict):
        return {name: plain(each) for name, each in value.items()}
    if isinstance(value, tuple | list):
        return [plain(each) for each in value]
    return repr(value.tolist() if torch.is_tensor(value) else value)


def write_run(folder, options):
    with tempfile.TemporaryDirectory() as work:
        command = [sys.executable, "-m", "torchopt_ext.recipes"]
        subprocess.run([*command, "fit", *options.split()], cwd=work, check=True)
        folder.mkdir()
        for name in "last.ckpt", "config.yaml":
            shutil.copy(next(Path(work).rglob(name)), folder)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    lines = [f"{json.dumps(name)}: {json.dumps(each)}" for name, each in interface().items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "optimizers.pickle").write_bytes(pickle.dumps(pickled_optimizers()))
    (folder / "results.pickle").write_bytes(pickle.dumps(pickled_results()))
    for run in network.RUNS:
        torch.save(checkpoint(run), folder / f"{run}.pt")
    for name, options in RUNS.items():
        write_run(folder / name, options)
