"""Finding and checking a checkpoint, and the settings that it carries. It needs no Lightning."""

import re
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile, ZipFile

import torch

from ..errors import UsageError, expanded
from .config_files import Settings, as_yaml

LAST = Path("checkpoints", "last.ckpt")
PREVIOUS = Path("backup", "previous.ckpt")  # in the folder of the last
RESUME_KEY = "resume_key"  # the file in which a run records what it continues
PATH_OPTION = re.compile(r"root|dir|folder|path|file")


class Origin(NamedTuple):
    """How a checkpoint's run was started. Both are empty if this command did not write it."""

    settings: Settings
    folders: list[str]  # where the run was started, and then each run that it continues


def checkpoint_path(name: str) -> str:
    """The file of that name, or the last checkpoint in the run folder of that name."""
    given = expanded(name)
    for path in (given, given / LAST, given / LAST.name, given / LAST.parent / PREVIOUS):
        if path.is_file():
            return str(path)
    raise UsageError(
        f"there is no checkpoint {name}. A run keeps its own in runs/NAME/version_N/{LAST}."
    )


def read_checkpoint(path: str | Path, weights_only: bool) -> dict[str, Any]:
    try:
        if any(_checksums(path)):  # torch writes them, unless told not to, but never checks them
            with ZipFile(path) as archive:
                if damaged := archive.testzip():
                    raise BadZipFile(damaged)
        checkpoint = torch.load(path, map_location="cpu", weights_only=weights_only)
        checkpoint["state_dict"]
    except PermissionError:
        raise
    except Exception as error:  # a damaged file can make the unpickler raise anything
        raise UsageError(f"{path} {_why_unreadable(Path(path), weights_only)}") from error
    return checkpoint


def read_origin(path: str, weights_only: bool = True) -> Origin:
    """The settings in a checkpoint, with paths that hold from the current folder."""
    checkpoint = read_checkpoint(path, weights_only)
    settings, folders = checkpoint.get("config", {}), checkpoint.get("folders", [])
    if folders and Path(folders[0]) != Path.cwd():
        for key in settings.keys() & {"model", "data"}:
            settings[key] = _anchored(settings[key], Path(folders[0]))
    return Origin(settings, folders)


def resume_key(path: str | Path, settings: Settings) -> str:
    """The same for two resumes of one checkpoint, if they differ in nothing but their limits."""
    trainer = {key: value for key, value in settings["trainer"].items() if key[:4] != "max_"}
    job = settings | {"trainer": trainer, "ckpt_path": _checksums(path) or str(path)}
    return sha256(as_yaml(job).encode()).hexdigest()


def continuations(settings: Settings, parent: Path) -> list[Path]:
    """The checkpoints that earlier resumes with these settings have reached, the newest first."""
    keys, found = {resume_key(settings["ckpt_path"], settings)}, list[Path]()
    for file in sorted(parent.glob(f"*/{RESUME_KEY}"), key=lambda file: (len(str(file)), file)):
        if file.read_text() in keys and (file.parent / LAST).exists():
            found.insert(0, file.parent / LAST)
            keys.add(resume_key(found[0], settings))
    return found


def _checksums(path: str | Path) -> list[int]:
    with suppress(BadZipFile), ZipFile(path) as archive:
        return [entry.CRC for entry in archive.infolist()]
    return []


def _why_unreadable(path: Path, weights_only: bool) -> str:
    with suppress(Exception):
        if weights_only and (names := torch.serialization.get_unsafe_globals_in_checkpoint(path)):
            return (
                f"holds Python objects ({', '.join(sorted(names))}), and loading those can run "
                "any code. If you trust the file, add --weights_only false."
            )
    previous = path.parent / PREVIOUS
    advice = f" The one before it is {previous}." if previous.exists() else ""
    return f"is truncated, damaged, or not a Lightning checkpoint.{advice}"


def _anchored(value: Any, folder: Path, option: str = "") -> Any:
    """Settings in which the relative paths that exist under `folder` are made absolute."""
    if isinstance(value, dict):
        return {key: _anchored(each, folder, str(key)) for key, each in value.items()}
    if isinstance(value, list):
        return [_anchored(each, folder, option) for each in value]
    if not isinstance(value, str) or not value or option == "class_path":
        return value
    # `split: train` is no path, even beside a folder named train.
    looks_like_path = PATH_OPTION.search(option) or Path(value).suffix or "/" in value
    with suppress(OSError):
        if looks_like_path and (folder / value).exists():
            return str(folder / value)
    return value
