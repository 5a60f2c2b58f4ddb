"""Refusing work that would not fit in memory, before any of it is allocated."""

import math
import os
import sys
from functools import cache
from numbers import Real
from pathlib import Path

import torch

_STATM, _OWN_CGROUPS = Path("/proc/self/statm"), Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# Assumed where the system does not say how much memory it has.
_USUAL_MEMORY = 16e9
# Reading the limits takes 0.1 ms, which a problem of fewer bytes than this would feel.
_NEGLIGIBLE = 1e6


@cache
def _container_limit() -> float:
    """The tightest limit of this process's control group and of those above it."""
    limits = [math.inf]
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []:
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2
            root, name = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        # A container may see its own group at the root, whatever the group is called outside.
        below = Path(group.lstrip("/"))
        files = (root / folder / name for folder in (below, *below.parents))
        texts = (file.read_text().strip() for file in files if os.access(file, os.R_OK))
        limits += [int(text) for text in texts if text != "max"]
    return min(limits)


def _host_limits() -> dict[str, float]:
    """The bytes that each limit on the host allows, by the words that describe it."""
    if sys.platform == "win32":
        return {"the machine is taken to have": _USUAL_MEMORY}
    import resource

    page = resource.getpagesize()
    limits: dict[str, float] = {"the machine has": page * os.sysconf("SC_PHYS_PAGES")}
    if _STATM.exists():  # Linux, which enforces the others
        mapped, resident, from_files, _, _, data, _ = map(int, _STATM.read_text().split())
        limits["the container's limit leaves"] = _container_limit() - page * (resident - from_files)
        for flag, kind, used in (
            ("-v", resource.RLIMIT_AS, mapped),
            ("-d", resource.RLIMIT_DATA, data),
        ):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits[f"`ulimit {flag}` leaves"] = limit - page * used
    return limits


def _tightest_limit(device: torch.device) -> tuple[str, float]:
    """Any but a CUDA device is taken to share the host's memory."""
    if device.type == "cuda":
        return "the GPU has", torch.cuda.get_device_properties(device).total_memory
    return min(_host_limits().items(), key=lambda item: item[1])


def _require(needed: float, source: str, limit: float, what: str, remedy: str) -> None:
    if needed > limit:
        raise ValueError(
            f"{what} would take about {needed / 1e9:,.3g} GB of memory, and {source} "
            f"{max(limit, 0) / 1e9:,.3g} GB. {remedy}"
        )


def require_room(needed: float, device: torch.device, *, what: str, remedy: str) -> None:
    """Raise a ValueError if `what` needs more bytes than this process can have on `device`."""
    if needed > _NEGLIGIBLE:
        _require(needed, *_tightest_limit(device), what, remedy)


def require_memory(
    needed: float, max_memory: float | None, device: torch.device, *, what: str, remedy: str
) -> None:
    """`require_room`, for a caller whose option `max_memory` may replace the limit."""
    if max_memory is not None and not (isinstance(max_memory, Real) and max_memory > 0):
        raise ValueError(f"max_memory must be a positive number of bytes, not {max_memory!r}.")
    remedy += " To try anyway, raise max_memory (in bytes)."
    if max_memory is None:
        require_room(needed, device, what=what, remedy=remedy)
    else:
        _require(needed, "the limit is", max_memory, what, remedy)
