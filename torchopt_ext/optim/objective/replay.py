"""Making every call in a step see one function, and the step count as one call."""

import pickle
import random
import sys
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

import torch

Restore = Callable[[], object]
Snapshot = Callable[[], Restore]


def snapshot_device_generator(device: torch.device) -> Restore:
    if device.type == "cpu":
        return snapshot_generator(torch.default_generator)
    backend = getattr(torch, device.type, None)
    if backend is None or not hasattr(backend, "get_rng_state"):  # "meta", for one
        return lambda: None
    return partial(backend.set_rng_state, backend.get_rng_state(device), device)


def host_generator_states() -> tuple[Any, ...]:
    """The states of Python's and NumPy's global generators, in a form that can be compared."""
    if numpy := sys.modules.get("numpy.random"):
        return random.getstate(), pickle.dumps(numpy.get_state(legacy=False))
    return random.getstate(), None


def snapshot_host_generators() -> Restore:
    python, numpy = host_generator_states()

    def restore() -> None:
        random.setstate(python)
        if numpy:
            sys.modules["numpy.random"].set_state(pickle.loads(numpy))

    return restore


def snapshot_generator(generator: torch.Generator) -> Restore:
    return partial(generator.set_state, generator.get_state())


class Replay:
    """Snapshots of what a call changes, such as random generators.

    `rewind` goes back to before the step's first call, and `finish` to just after it.
    """

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._snapshots: dict[Hashable, Snapshot] = {}
        self._before: list[Restore] = []
        self._after: list[Restore] | None = None
        for device in (torch.device("cpu"), *devices):
            self.add(device, partial(snapshot_device_generator, device))

    def add(self, key: Hashable, snapshot: Snapshot) -> None:
        if key not in self._snapshots:
            self._snapshots[key] = snapshot
            self._before.append(snapshot())
            if self._after is not None:
                self._after.append(self._before[-1])

    def rewind(self, only_at_finish: Iterable[Snapshot] = ()) -> None:
        if self._after is None:
            self._after = [take() for take in (*self._snapshots.values(), *only_at_finish)]
        for restore in self._before:
            restore()

    def finish(self) -> None:
        for restore in self._after or ():
            restore()
