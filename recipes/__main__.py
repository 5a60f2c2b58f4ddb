"""The `torchopt-ext` command. It imports the `recipes` extra only once it knows it is there."""

import logging
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import torchopt_ext
from torchopt_ext.torch_compat import LEAF_SPEC_WARNING

from .command.lightning_alias import one_lightning
from .command.usage import COMMANDS, usage
from .errors import UsageError, unknown

EXTRA = ("lightning", "jsonargparse", "tensorboard", "torchvision", "matplotlib", "mlxtend", "rich")
NEEDLESS_WARNINGS = (
    "(?s).*JsonargparseDeprecationWarning",
    ".*your dataloader is not resumable",  # ExactResume resumes it
)


def main(args: list[str] | None = None) -> None:
    """Run the command. A failure ends it with one message, unless TORCHOPT_EXT_DEBUG is set."""
    try:
        with _quiet_libraries(), one_lightning():
            _run(sys.argv[1:] if args is None else args)
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        raise SystemExit(130) from None
    except Exception as error:
        if os.environ.get("TORCHOPT_EXT_DEBUG"):
            raise
        print(f"torchopt-ext: error: {_describe(error)}", file=sys.stderr)
        raise SystemExit(2 if isinstance(error, UsageError) else 1) from None


def _run(args: list[str]) -> None:
    sys.path.append(os.getcwd())  # so that a class path can name the user's own module
    command = args[0] if args else "--help"
    if command == "--version":
        print(f"torchopt-ext {version('torchopt-ext')}")
        return
    missing = [name for name in EXTRA if find_spec(name) is None]
    advice = (
        f"this command needs the `recipes` extra ({', '.join(missing)} not found). Install "
        'torchopt-ext[recipes]: in a clone of the project, run pip install ".[recipes]"'
    )
    if command in ("-h", "--help"):
        print(usage() + (f"\n\nNote: {advice}" if missing else ""))
    elif command not in COMMANDS:
        raise unknown("command", command, COMMANDS)
    elif missing:
        raise UsageError(advice)
    elif command in ("compare", "landscape"):
        import_module(f".command.{command}", __package__).main(args[1:])
    elif {"-h", "--help"} & set(args):
        print(usage(command))
    else:
        job = import_module(".command.arguments", __package__).plan(command, args[1:])
        import_module(".command.cli", __package__).RecipeCLI(job)


def _describe(error: Exception) -> str:
    """A usage error's message. For any other, also the lines of the user's code that led to it."""
    message = " ".join([str(error), *getattr(error, "__notes__", ())])
    if isinstance(error, UsageError):
        return message
    libraries = sys.prefix, sys.base_prefix, os.path.dirname(__file__), *torchopt_ext.__path__
    theirs = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if Path(frame.filename).is_file()
        and "site-packages" not in frame.filename
        and not any(map(Path(frame.filename).is_relative_to, libraries))
    ]
    return (
        f"{type(error).__name__}: {message}\n{''.join(traceback.format_list(theirs))}"
        "Set TORCHOPT_EXT_DEBUG=1 to see the whole traceback."
    )


@contextmanager
def _quiet_libraries() -> Iterator[None]:
    """Hide Lightning's advertisements, and warnings about its own use of other libraries."""

    def wanted(record: logging.LogRecord) -> bool:
        return not any(word in record.getMessage() for word in ("Tip:", "TPU available"))

    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    logger.addFilter(wanted)
    try:
        with warnings.catch_warnings():
            for message in (LEAF_SPEC_WARNING, *NEEDLESS_WARNINGS):
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        logger.removeFilter(wanted)


if __name__ == "__main__":
    main()
