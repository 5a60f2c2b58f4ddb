"""From the name of a model, a data module or an optimizer, to its class."""

from importlib import import_module
from typing import Any

import torch
from torch.optim import Optimizer

import torchopt_ext

from ..errors import UsageError, did_you_mean, folded, known_name, unknown

SHIPPED = {"classifiers": ("MLP", "CNN", "SoftmaxRegression"), "pinn": ("PINN", "Burgers")}
MODELS = {name: f"torchopt_ext.recipes.{file}.{name}" for file in SHIPPED for name in SHIPPED[file]}
IMAGES = "torchopt_ext.recipes.data.Images"


def optimizer_path(name: str) -> str:
    """The class path for a name, in any case. Ours come first: `LBFGS` is not torch's."""
    if name.rpartition(".")[0].lower() not in ("", "torchopt_ext", "torch", "torch.optim"):
        return name
    paths = {
        f"{module.__name__}.{key}": key
        for module in (torchopt_ext, torch.optim)
        for key, value in sorted(vars(module).items())
        if isinstance(value, type) and issubclass(value, Optimizer) and value is not Optimizer
    }
    for path, key in paths.items():
        if folded(name) in map(folded, (key, path, path.replace(".optim", ""))):
            return path
    raise unknown("optimizer", name, dict.fromkeys(paths.values()), ", or give a class path")


def model_path(name: str) -> str:
    if "." in name:
        return name
    advice = ", or give the class path of a LightningModule, such as my_file.Net"
    return MODELS[known_name("model", name, MODELS, advice)]


def data_path(name: str) -> str:
    if "." in name:
        return name
    if folded(name) == "images":
        return IMAGES
    raise UsageError(
        f"--data takes the class path of a LightningDataModule, such as my_file.Data, not "
        f"{name!r}. To choose images for a shipped model, use --data.name or --data.root."
    )


def short_name(class_path: str) -> str:
    name = class_path.rpartition(".")[2]
    return f"torch.{name}" if class_path.startswith("torch.") else name


def same_class(path: str, other: str) -> bool:
    """A class has several paths, which share their first and last words."""
    words, others = path.split("."), other.split(".")
    return (words[0], words[-1]) == (others[0], others[-1])


def load_class(path: str, base: type) -> Any:
    """Import a subclass of `base`, or a function that builds one."""
    module_name, _, name = path.rpartition(".")
    if not all(word.isidentifier() for word in path.split(".")) or name == "py":
        raise UsageError(
            f"{path} is not a class path. Write the class Net in folder/file.py as folder.file.Net."
        )
    try:
        module = import_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise  # the module is there, and one that it imports is not
        raise UsageError(
            f"cannot import {path}: {error}. Run the command in the folder that holds it, or add "
            "that folder to PYTHONPATH."
        ) from error
    if not hasattr(module, name):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        where = getattr(module, "__file__", None) or module_name
        raise UsageError(f"{where} has no class {name!r}.{did_you_mean(name, classes)}")
    found = getattr(module, name)
    if isinstance(found, type) and not issubclass(found, base):
        raise UsageError(f"{path} is not a subclass of {base.__module__}.{base.__name__}.")
    return found


def defines(cls: Any, *hooks: str) -> bool:
    """Whether a LightningModule's class has written any of these hooks."""
    owners = (getattr(getattr(cls, hook, None), "__module__", None) for hook in hooks)
    return any(owner and not owner.startswith("lightning.") for owner in owners)
