"""The shape of the package: what it imports, and in which direction."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

import torchopt_ext

SOURCE = Path(torchopt_ext.__file__).parent
# In each folder, a name may import only the names before it.
LAYERS = {
    "": "torch_compat inputs memory_guard result moved calculus solve lp optim minimize problems "
    "plots lightning",
    "optim": "distributed packing capture stall depth base adam objective closure curvature "
    "convergence search search_optimizer",
    "solve": "batch linear scalar trust_region least_squares systems minimize",
}
FILES = sorted(SOURCE.rglob("*.py"))
FOLDERS = sorted({path.parent.relative_to(SOURCE).parts for path in FILES})


def imported_by(path):
    """The modules of the package that a file imports, each as a tuple of names."""
    package = path.parent.relative_to(SOURCE).parts
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = package[: len(package) + 1 - node.level]
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from ((*base, *name.split(".")) for name in names)


def imports_within(folder):
    """For each file or subfolder of a folder, the others there that it imports."""
    depth, graph = len(folder), defaultdict(set)
    for path in SOURCE.joinpath(*folder).rglob("*.py"):
        name = path.relative_to(SOURCE).with_suffix("").parts[depth]
        graph[name] |= {m[depth] for m in imported_by(path) if m[:depth] == folder} - {name}
    return graph


@pytest.mark.slow
@pytest.mark.parametrize("folder", FOLDERS, ids="/".join)
def test_imports_run_one_way(folder):
    graph = imports_within(folder)
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle
    layers = LAYERS.get("/".join(folder), "").split()
    for index, name in enumerate(layers):
        assert graph[name] <= set(layers[:index]), name


def test_every_folder_is_a_package():
    assert all(SOURCE.joinpath(*folder, "__init__.py").exists() for folder in FOLDERS)


@pytest.mark.slow
def test_importing_the_package_loads_nothing_beyond_torch():
    script = (
        "import sys, torch; before = set(sys.modules); import torchopt_ext;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert set(loaded.stdout.split()) - sys.stdlib_module_names - {"torch"} == {"torchopt_ext"}


def test_only_one_file_matches_the_text_of_an_error_or_a_warning():
    matching = re.compile(r"in str\((error|exc)|search\(str\(|filterwarnings\(|\.name\(\)\.\w+with")
    users = {path.name for path in FILES if matching.search(path.read_text())}
    assert users == {"torch_compat.py"}


def test_the_source_uses_no_private_name_of_torch():
    private = re.compile(r"\btorch(\.\w+)*\._[a-z]|from torch\S* import .*\b_[a-z]", re.IGNORECASE)
    users = {path.name for path in FILES if private.search(path.read_text())}
    assert users <= {"torch_compat.py"}
