"""The timings of `make test-gpu` run on a second device."""

import pytest
from torch import nn

pytest.importorskip("torchvision")
from benchmarks import gpu


def cells(table):
    return [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]


def test_each_optimizer_is_timed_against_fused_adamw(device):
    rows = cells(gpu.step_times(device, {"Linear": lambda: nn.Linear(4, 4)}, steps=2, rounds=1))
    assert [name for name, _, _ in rows] == list(gpu.OPTIMIZERS)
    for _, milliseconds, ratio in rows:
        assert float(ratio) == pytest.approx(
            float(milliseconds) / float(rows[0][1]), abs=0.02, rel=0.02
        )


@pytest.mark.slow
def test_both_devices_solve_the_timed_problems(device):
    rows = cells(gpu.solver_times(device, scale=1e-4, rounds=1))
    assert [row[-2:] for row in rows] == [["100.00%", "100.00%"]] * len(gpu.PROBLEMS)
