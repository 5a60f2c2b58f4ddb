"""Timing against a peer, and writing the result into the benchmarks page."""

import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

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


class Headline(NamedTuple):
    """A row of the summary table that opens the page."""

    task: str
    peer: str
    result: str
    caveat: str


def publish(
    script: str, title: str, *paragraphs: str, summary: Sequence[Headline] = (), part: str = ""
) -> None:
    """Print a section, and put it in place of the one that `script` (its `__file__`) wrote.

    A script whose tables can run alone publishes each as a subsection, named by its `part`.
    """
    name = ".".join(Path(script).relative_to(Path(__file__).parent).with_suffix("").parts)
    name, heading = (f"{name} {part}", "###") if part else (name, "##")
    origin = (
        f"`python -m benchmarks.{name}` on {os.cpu_count()} {platform.machine()} cores, "
        f"torch {torch.__version__.split('+')[0]}."
    )
    body = "\n\n".join([f"{heading} {title}", *paragraphs, origin])
    print(body)
    page = _with_section(PAGE.read_text() if PAGE.exists() else "", name, body)
    rows = [[f"[{task}]({_anchor(title)})", *rest] for task, *rest in summary]
    PAGE.write_text(_with_section(page, "summary", _summary(page, title, rows)))


def _with_section(page: str, name: str, body: str) -> str:
    section = f"<!-- {name} -->\n{body}\n<!-- /{name} -->\n"
    old = re.search(f"<!-- {name} -->\n.*<!-- /{name} -->\n", page, flags=re.DOTALL)
    return page.replace(old[0], section) if old else f"{page}\n{section}"


def _summary(page: str, title: str, new_rows: list[list[str]]) -> str:
    """The summary table in the order of the sections, with `new_rows` for the one named `title`."""
    old_rows = [line.split(" | ") for line in re.findall(r"(?m)^\| (\[.*\]\(#.*) \|$", page)]
    rows = []
    for heading in re.findall(r"(?m)^###? (.*)", page):
        kept = [row for row in old_rows if row[0].endswith(f"({_anchor(heading)})")]
        rows += new_rows if heading == title else kept
    return table(["Task", "Peer", "Result", "Caveat"], rows)


def _anchor(heading: str) -> str:
    return "#" + re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
