"""Work that would not fit under a limit on memory is refused, with that limit named."""

import subprocess
import sys
from functools import cache

import pytest
import torch

import torchopt_ext as ext
from torchopt_ext import memory_guard

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has these limits")
MB = 10**6


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Make up the files in which Linux describes a process that uses no memory yet."""

    def describe(own_groups, limits, statm="0 0 0 0 0 0 0"):
        for name, text in {"cgroup": own_groups, "statm": statm, **limits}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(memory_guard, "_OWN_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory_guard, "_STATM", tmp_path / "statm")
    monkeypatch.setattr(memory_guard, "_CGROUPS", tmp_path)
    uncached = memory_guard._container_limit.__wrapped__
    monkeypatch.setattr(memory_guard, "_container_limit", cache(uncached))
    return describe


def require(needed):
    memory_guard.require_room(needed, torch.device("cpu"), what="It", remedy="")


@pytest.mark.parametrize(
    ("own_groups", "limits"),
    [
        ("0::/", {"memory.max": 50 * MB}),
        ("0::/job/step", {"job/memory.max": 50 * MB, "job/step/memory.max": "max"}),
        ("5:cpu:/\n4:memory:/docker/abc\n0::/", {"memory/memory.limit_in_bytes": 50 * MB}),
    ],
    ids=["version 2", "a group above", "version 1"],
)
def test_a_containers_limit_is_found(container, own_groups, limits):
    container(own_groups, limits)
    require(49 * MB)
    with pytest.raises(ValueError, match=r"0\.051 GB .* container's limit leaves 0\.05 GB"):
        require(51 * MB)


def test_memory_in_use_counts_against_a_container_unless_it_maps_files(container):
    import resource

    pages = 20 * MB // resource.getpagesize()
    container("0::/", {"memory.max": 50 * MB}, f"{9 * pages} {2 * pages} {pages} 0 0 0 0")
    require(29 * MB)
    with pytest.raises(ValueError, match="container"):
        require(31 * MB)


def bowl(x):
    return x.square().sum()


TOO_LARGE = {
    "lbfgs": lambda: ext.minimize(bowl, torch.ones(20_000)),
    "bfgs": lambda: ext.minimize(bowl, torch.ones(2000), method="bfgs"),
    "newton": lambda: ext.minimize(bowl, torch.ones(1000), method="newton"),
    "least_squares": lambda: ext.least_squares(torch.sin, torch.ones(2000)),
    "newton_system": lambda: ext.newton_system(torch.sin, torch.ones(2000)),
    "linprog": lambda: ext.linprog(torch.ones(500), torch.ones(500, 500), 1),
    "linprog's system": lambda: ext.linprog([1], torch.ones(900, 1), 1, method="interior-point"),
    "linprog's batch": lambda: ext.linprog(torch.ones(20), torch.ones(4000, 20, 20), 1),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_every_solver_respects_it(container, name):
    container("0::/", {"memory.max": 10 * MB})
    with pytest.raises(ValueError, match=r"container's limit leaves 0\.01 GB"):
        TOO_LARGE[name]()


def test_max_memory_overrides_it(container):
    container("0::/", {"memory.max": MB})
    assert ext.minimize(bowl, torch.ones(20_000), max_memory=100 * MB).success


UNDER_ULIMIT = """
import resource, torch, torchopt_ext as ext
def solve(n):
    return ext.minimize(lambda x: (x - 1).cosh().sum(), torch.zeros(n, dtype=torch.float64))
solve(1)
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 500 * 10**6, -1))
assert solve(10_000).success
solve(500_000)
"""


@pytest.mark.slow
def test_ulimit_gives_the_clear_error_and_lets_small_problems_through():
    ended = subprocess.run([sys.executable, "-c", UNDER_ULIMIT], capture_output=True, text=True)
    assert "ValueError: A history of 100 steps for 500,000 parameters" in ended.stderr
    assert "`ulimit -v` leaves 0." in ended.stderr
