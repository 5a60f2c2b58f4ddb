"""From the command line and configs as people write them, to what LightningCLI reads.

Importing Lightning takes seconds, so that waits until the files have been read and checked.
"""

import re
import sys
from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any, NamedTuple

from torch.optim import Optimizer

from .. import shipped_configs
from ..errors import UsageError, expanded
from ..sources import data_name
from .checkpoints import Origin, checkpoint_path, read_origin
from .classes import (
    IMAGES,
    MODELS,
    data_path,
    defines,
    load_class,
    model_path,
    optimizer_path,
    same_class,
    short_name,
)
from .config_files import Settings, as_yaml, config_path, parse_config, read_config

DEFAULT_OPTIMIZER = "torchopt_ext.PolyakAdam"
CLASS_PATHS = {"model": model_path, "data": data_path, "optimizer": optimizer_path}
ALIASES = {"-c": "--config", "--seed": "--seed_everything", "--help-all": "--help"}

Options = list[tuple[str, str | None]]


class Job(NamedTuple):
    """One `fit`, `validate` or `test`, with every config inline and every class by its path."""

    command: str
    args: list[str]
    origin: Origin
    classes: dict[str, str | None]  # None where the model brings its own data or optimizer


class Layer(NamedTuple):
    """Settings from one source. The data options of a shipped config are those of `Images`."""

    settings: Settings
    for_images: bool = False


def plan(command: str, args: list[str]) -> Job:
    """Settings apply in this order: the checkpoint's, the configs', the command line's."""
    configs, chosen, options = _sort(args)
    layers = [*configs, Layer(chosen)]
    origin = Origin({}, [])
    if checkpoint := _last(layers, "ckpt_path"):
        chosen["ckpt_path"] = checkpoint_path(str(checkpoint))
        trusted = dict(options).get("--weights_only", _last(layers, "weights_only"))
        origin = read_origin(chosen["ckpt_path"], str(trusted).lower() != "false")
        sys.path.extend(folder for folder in origin.folders if folder not in sys.path)
        layers.insert(0, _inherited(origin.settings, bool(configs), options))

    classes = _choose_classes(layers)
    if classes["data"] != IMAGES:
        for layer in layers:
            if layer.for_images:
                layer.settings.pop("data", None)
    options = _for_classes(options, classes, layers)
    for key, path in classes.items():
        for settings, _ in layers:
            _write_in_full(settings, key, path)
    args = [
        *(f"--{key}={path}" for key, path in classes.items() if path),
        *(f"--config={as_yaml(each, inline=True)}" for each, _ in layers if each),
        *(name if value is None else f"{name}={value}" for name, value in options),
    ]
    return Job(command, args, origin, classes)


def _sort(args: list[str]) -> tuple[list[Layer], Settings, Options]:
    """The configs, the command line's choice of classes and checkpoint, and its other options."""
    configs: list[Layer] = []
    chosen: Settings = {}
    options: Options = []
    for name, value in _pairs(args):
        key = name.removeprefix("--").removesuffix(".class_path")
        if value is not None and name == "--config":
            configs.append(_config(value))
        elif value is not None and key in (*CLASS_PATHS, "ckpt_path"):
            chosen[key] = None if value == "null" else value
        else:
            options.append((name, value))
    return configs, chosen, options


def _pairs(args: list[str]) -> Iterator[tuple[str, str | None]]:
    """Each option with its value. A first word on its own is a config, a checkpoint or a run."""
    words = list(args)
    if words and not words[0].startswith("-"):
        first = expanded(words[0])
        is_checkpoint = first.suffix in (".ckpt", ".pt", ".pth") or any(
            (first / each).exists() for each in ("checkpoints", "last.ckpt")
        )
        words.insert(0, "--ckpt_path" if is_checkpoint else "--config")
    while words:
        name, equals, value = words.pop(0).partition("=")
        name = ALIASES.get(name, name)
        if equals:
            yield name, value
        elif name.startswith("-") and words and not re.match("--|-[ch]$", words[0]):
            yield name, words.pop(0)
        else:
            yield name, "true" if name == "--data.download" else None


def _config(value: str) -> Layer:
    inline = value.startswith("{")
    settings = parse_config(value, "--config") if inline else read_config(value)
    if "seed" in settings:
        settings["seed_everything"] = settings.pop("seed")
    for section in [each for each in (settings, *settings.values()) if isinstance(each, dict)]:
        for key in sorted(section, key=lambda key: str(key).count(".")):
            section[key] = section.pop(key)  # jsonargparse lets `a` wipe out an earlier `a.b`
    shipped = not inline and any(map(config_path(value).samefile, shipped_configs().values()))
    return Layer(settings, for_images=shipped)


def _last(layers: list[Layer], key: str) -> Any:
    return next((each[key] for each, _ in reversed(layers) if key in each), None)


def _inherited(saved: Settings, configs_given: bool, options: Options) -> Layer:
    """What a job takes from its checkpoint's settings."""
    kept = CLASS_PATHS if configs_given else saved.keys() - {"weights_only"}
    settings = {key: deepcopy(value) for key, value in saved.items() if key in kept}
    if "trainer" in settings and any(name.startswith("--trainer.callbacks") for name, _ in options):
        settings["trainer"] = settings["trainer"] | {"callbacks": None}  # or `+=` adds them twice
    # The first release had no other data module, and so saved no class path.
    return Layer(settings, for_images="class_path" not in (saved.get("data") or {}))


def _choose_classes(layers: list[Layer]) -> dict[str, str | None]:
    """The class paths, with None for what the model brings itself."""
    model, data, optimizer = (_settle(layers, key) for key in CLASS_PATHS)
    model = model or MODELS["MLP"]

    from lightning.pytorch import LightningDataModule, LightningModule

    from ..recipe import Recipe

    cls = load_class(model, LightningModule)
    if data:
        load_class(data, LightningDataModule)
    elif not defines(cls, "train_dataloader", "val_dataloader", "test_dataloader"):
        data = IMAGES
    is_recipe = isinstance(cls, type) and issubclass(cls, Recipe)
    if not optimizer and (is_recipe or not defines(cls, "configure_optimizers")):
        optimizer = DEFAULT_OPTIMIZER
    if optimizer:
        load_class(optimizer, Optimizer)
    return {"model": model, "data": data, "optimizer": optimizer}


def _settle(layers: list[Layer], key: str) -> str | None:
    """The class that the layers end up naming for `key`. Each keeps only its options for that.

    Options given for one class never reach another: PolyakAdam's `lr` of 1 would wreck AdamW.
    """
    current = None
    for index, (settings, _) in enumerate(layers):
        cleared = key in settings and settings[key] is None
        section = settings[key] = _section(settings, key)
        name = section.pop("class_path", None)
        named = None if name is None else CLASS_PATHS[key](str(name))
        if cleared or (named and current and not same_class(named, current)):
            for earlier, _ in layers[:index]:
                earlier[key] = {}
        current = None if cleared else named or current
    return current


def _section(settings: Settings, key: str) -> Settings:
    """Take out a section, given as a mapping, a name, a file of its own, or dotted keys."""
    section = settings.pop(key, None) or {}
    if isinstance(section, str) and section.startswith("{"):
        section = parse_config(section, f"--{key}")
    elif isinstance(section, str) and section.endswith((".yaml", ".yml", ".json")):
        section = read_config(section)
    section = dict(section) if isinstance(section, Mapping) else {"class_path": section}
    for dotted in [each for each in settings if str(each).startswith(f"{key}.")]:
        section[dotted.removeprefix(f"{key}.").removeprefix("init_args.")] = settings.pop(dotted)
    return section


def _write_in_full(settings: Settings, key: str, path: str | None) -> None:
    """Put a section's options under `class_path` and `init_args`, as jsonargparse wants them."""
    section = settings.pop(key, {})
    nested = {k: section.pop(k) or {} for k in ("init_args", "dict_kwargs") if k in section}
    nested["init_args"] = options = section | nested.get("init_args", {})
    if path == IMAGES and options.get("name"):
        options["name"] = data_name(str(options["name"]))
    if path and any(nested.values()):
        settings[key] = {"class_path": path, **nested}


def _for_classes(options: Options, classes: dict[str, str | None], layers: list[Layer]) -> Options:
    """The command line's options, now that it is known which classes they are for."""
    model, kept = short_name(classes["model"] or ""), Options()
    given = {key: f"`{key}` in a config" for each, _ in layers for key in each if each[key]}
    needing_a_name = [given[key] for key in ("optimizer", "lr_scheduler") if key in given]
    unused = [given["data"]] if "data" in given and not classes["data"] else []
    for name, value in options:
        key, _, option = name.removeprefix("--").partition(".")
        if key in classes and option == "help":
            default = classes[key] or {"data": IMAGES, "optimizer": DEFAULT_OPTIMIZER}[key]
            value = CLASS_PATHS[key](value) if value else default
        elif key == "data" and not classes["data"]:
            unused.append(name)
            continue
        elif key in ("optimizer", "lr_scheduler"):
            needing_a_name.append(name)
        elif name == "--data.name" and classes["data"] == IMAGES and value not in (None, "null"):
            value = data_name(str(value))
        kept.append((name, value))
    if needing_a_name and not classes["optimizer"]:
        raise UsageError(
            f"{needing_a_name[-1]} does not reach the optimizer that {model}.configure_optimizers "
            "builds. To replace that optimizer, name one with --optimizer."
        )
    for name in unused:
        print(f"{name} is not used, since {model} has its own data loaders.")
    return sorted(kept, key=lambda option: option[0].endswith(".help"))  # which must come last
