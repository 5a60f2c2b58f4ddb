"""Timing against a peer, and writing the result into the benchmarks page."""

import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import torch

PAGE = Path(os.environ.get("BENCHMARK_PAGE", Path(__file__).parents[1] / "docs/benchmarks.md"))


def folder_from(variable: str, holding: str) -> Path:
    if not os.environ.get(variable):
        raise SystemExit(f"Set {variable} to the folder that holds {holding}.")
    return Path(os.environ[variable])


def reference_data() -> Path:
    return folder_from("TORCHOPT_EXT_DATA", "the reference data (see docs/development.md)")


def fashion_mnist() -> Path:
    """Fashion-MNIST's IDX files: Debian's `dataset-fashion-mnist`, or else `FASHION_MNIST`."""
    debian = Path("/usr/share/datasets/fashion-mnist")
    return debian if debian.is_dir() else folder_from("FASHION_MNIST", "Fashion-MNIST's IDX files")


def race(runners: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Median seconds of each runner. They take turns, so that drift touches all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds):
        for name, run in runners.items():
            start = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(script: str, title: str, *paragraphs: str, part: str = "") -> None:
    """Print a section, and put it in place of the one that `script` (its `__file__`) wrote.

    A script whose tables can run alone names each by its `part`. A new section goes to the end of
    the page, and stays wherever it is then moved.
    """
    module = ".".join(Path(script).relative_to(Path(__file__).parent).with_suffix("").parts)
    name = f"{module} {part}".strip()
    origin = (
        f"`python -m benchmarks.{name}` on {os.cpu_count()} {platform.machine()} cores, "
        f"torch {torch.__version__.split('+')[0]}."
    )
    body = "\n\n".join([f"### {title}", *paragraphs, origin])
    print(body)
    PAGE.write_text(_with_section(PAGE.read_text() if PAGE.exists() else "", name, body))


def _with_section(page: str, name: str, body: str) -> str:
    section = f"<!-- {name} -->\n{body}\n<!-- /{name} -->\n"
    old = re.search(f"<!-- {name} -->\n.*<!-- /{name} -->\n", page, flags=re.DOTALL)
    return page.replace(old[0], section) if old else f"{page}\n{section}"
