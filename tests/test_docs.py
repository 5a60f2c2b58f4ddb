"""The manual's examples run, its links lead somewhere, and it lists the whole API."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import torchopt_ext

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = sorted((ROOT / "docs/reference").glob("*.md"))
MODULES = [module.name for module in pkgutil.walk_packages(torchopt_ext.__path__, "torchopt_ext.")]
PUBLIC_MODULES = ["calculus", "lightning", "plots", "problems"]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE)


# tests/clients runs the examples that need other libraries.
RUN_HERE = [page for page in PAGES if examples(page) and page.name != "trainers.md"]


@pytest.fixture(autouse=True)
def _away_from_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("page", RUN_HERE, ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page):
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


@pytest.mark.slow
def test_the_examples_in_docstrings_give_what_they_show():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 50
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("page", PAGES + REFERENCE, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_names_everything_that_is_public():
    modules = [importlib.import_module(f"torchopt_ext.{name}") for name in PUBLIC_MODULES]
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text()))
    assert {name for module in (torchopt_ext, *modules) for name in module.__all__} <= words


def test_the_api_page_lists_the_statuses_by_value():
    _, listed = (ROOT / "docs/api.md").read_text().split("from 0:")
    found = list(enumerate(re.findall(r"`(\w+)`", listed)))
    assert found == [(status.value, status.name) for status in torchopt_ext.Status]


def test_the_make_targets_and_modules_that_the_manual_names_exist():
    manual = "\n".join(page.read_text() for page in PAGES)
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), flags=re.MULTILINE)
    assert {"demo", "test"} <= set(re.findall(r"(?m)(?:^|`)make ([\w-]+)", manual)) <= set(targets)
    for module in re.findall(r"python -m ([a-z_.]+)[ `]", manual):
        assert ROOT.joinpath(*module.split(".")).with_suffix(".py").exists(), module
