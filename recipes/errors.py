"""Mistakes that the person running a recipe can put right."""

import errno
import os
import re
from argparse import ArgumentParser
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import NoReturn

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class UsageError(ValueError):
    """Its message names the cause and the remedy, so the command shows nothing else."""


class Parser(ArgumentParser):
    """The options of a subcommand that needs no LightningCLI."""

    def __init__(self, command: str, description: str) -> None:
        super().__init__(f"torchopt-ext {command}", description=description, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. `{self.prog} --help` lists the options.")


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence, with its leading space, that offers the nearest choice; or nothing."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]}?" if close else ""


def unknown(kind: str, word: str, choices: Iterable[str], otherwise: str = "") -> UsageError:
    choices = list(choices)
    return UsageError(
        f"there is no {kind} {word!r}.{did_you_mean(word, choices)} "
        f"Choose from {', '.join(choices)}{otherwise}."
    )


def folded(name: str) -> str:
    """A name without what people spell differently: case, hyphens and underscores."""
    return name.lower().replace("_", "").replace("-", "")


def known_name(kind: str, word: str, choices: Iterable[str], otherwise: str = "") -> str:
    """The choice that `word` spells."""
    by_spelling = {folded(choice): choice for choice in choices}
    if folded(word) not in by_spelling:
        raise unknown(kind, word, by_spelling.values(), otherwise)
    return by_spelling[folded(word)]


def check_seed(seed: int) -> None:
    if not 0 <= seed < 2**32:  # the range of NumPy's seeds, which Lightning also sets
        raise UsageError(f"--seed must be between 0 and 2**32 - 1, not {seed}.")


def expanded(path: str | Path) -> Path:
    """A path with `~` and `$NAME` filled in, since no shell does that for a config."""
    return Path(os.path.expandvars(path)).expanduser()


@contextmanager
def writing(path: Path, option: str, only_if_full: bool = False) -> Iterator[None]:
    """Explain a failure to write at `path`, which `option` chose."""
    try:
        yield
    except (OSError, RuntimeError) as raised:
        error = raised if isinstance(raised, OSError) else raised.__context__  # under torch.save
        if not isinstance(error, OSError):
            raise
        if only_if_full and (error.filename or error.errno not in DISK_FULL):
            raise
        advice = f"Choose another place with {option}."
        raise UsageError(f"cannot write to {path}: {error.strerror or error}. {advice}") from raised


def explain(message: str, options_of: Callable[[str], Iterable[str]]) -> str:
    """One of jsonargparse's nested reports, as a sentence or two.

    `options_of` gives the options of a class path, or for "" those of the command.
    """
    owner = re.search(r"given class_path '([\w.]+)'", message)
    path = owner[1] if owner else ""
    unaccepted = r"(?:Option '|does not accept option '|unrecognized arguments: -*)([\w.-]+)"
    if typo := re.search(unaccepted, message):
        options = list(options_of(path))
        if path:
            name = path.rpartition(".")[2]
            hint = did_you_mean(typo[1], options)
            if typo[1] in ("name", "type", "class", "_target_"):  # as other tools spell it
                hint = " The key that chooses a class is class_path."
            return f"{name} has no option {typo[1]!r}.{hint} It takes {', '.join(options)}."
        same_name = [each for each in options if each.endswith(f".{typo[1]}")]
        hint = f" Did you mean {same_name[0]}?" if same_name else did_you_mean(typo[1], options)
        return f"there is no option {typo[1]!r}.{hint} --help lists the options."
    keys = re.findall(r'Parser key "([\w.]+)"', message)
    if required := re.search(r"(?:arguments are required: |Option ')([\w.]+)", message):
        key = ".".join([*keys, required[1]]).replace("init_args.", "")
        return f"{key} has no default. Give it a value with --{key}."
    if not keys:
        return message
    given = re.search(r"Given value: (?!Name|Nested|\{)(.*)", message)
    value = f" cannot be {given[1]!r}" if given else " is wrong"
    nullable = ", or null" if "NoneType" in message and given else ""
    return f"{'.'.join(keys)}{value}: {causes_in(message)}{nullable}"


def causes_in(report: str) -> str:
    """The lines of a jsonargparse report that say what is wrong, and not what else it tried."""
    lines = [line.strip(" -") for line in report.splitlines()]
    noise = re.compile(
        "Parser key|Does not validate|Subtypes|Errors|Problem with|Given value|Expected a path|"
        "Not a valid subclass|Subclass types|a class path|a dict with|"
        ".*NoneType|.*subclass of ReduceLROnPlateau|$"
    )
    causes = "; ".join(dict.fromkeys(line for line in lines if not noise.match(line)))
    causes = re.sub(r"<class '([\w.]+)'>|typing\.Literal", lambda m: m[1] or "value in ", causes)
    causes = re.sub(r"dot import path string: [^;]*", "known class name or a class path", causes)
    causes = causes.replace("; Expected", ", or").replace("a int", "an int")
    return causes or "Expected a class path, or a mapping with class_path and init_args"
