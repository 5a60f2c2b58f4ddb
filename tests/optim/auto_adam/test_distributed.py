"""Sharded steps on two and three processes on loopback, against one process."""

import os
import subprocess
import sys

import pytest
import torch

from tests.optim.auto_adam import ranks
from tests.optim.contract.table import assert_close

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory, pytestconfig):
    folder = tmp_path_factory.mktemp("ranks")
    command = [sys.executable, "-m", ranks.__name__, str(folder)]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    started = [subprocess.Popen([*command, r], cwd=pytestconfig.rootpath, env=env) for r in "012"]
    try:
        assert [process.wait(timeout=600) for process in started] == [0, 0, 0]
    finally:
        for process in started:
            process.kill()
    return folder


@pytest.fixture(scope="module")
def alone():
    return ranks.run(lambda tensor: tensor)


@pytest.mark.parametrize(
    "case", ["two ranks", "three ranks", "hybrid", "by columns", "saved by three, resumed by two"]
)
def test_the_result_does_not_depend_on_the_sharding(folder, alone, case):
    assert_close(torch.load(folder / "results.pt")[case], alone, 1e-9)


def test_half_precision_differs_only_by_rounding(folder):
    expected = ranks.run(lambda tensor: tensor, torch.bfloat16)
    assert_close(torch.load(folder / "results.pt")["bfloat16"], expected, 2**-7)


def test_one_process_resumes_what_three_saved(folder, alone):
    pair = ranks.build()
    ranks.resume(*pair, folder / "checkpoint")
    ranks.train(*pair, range(ranks.SAVED_AT, ranks.STEPS))
    assert_close(ranks.outcome(*pair), alone, 1e-9)


def test_a_step_takes_three_collectives_for_any_number_of_tensors(folder):
    assert torch.load(folder / "results.pt")["collectives"] == 3


def test_three_ranks_resume_a_distributed_checkpoint_of_version_1(folder):
    pair = ranks.released()
    ranks.train(*pair, range(2))
    assert_close(torch.load(folder / "results.pt")["released"], ranks.outcome(*pair), 1e-5)


@pytest.mark.parametrize("case", ["sharded chain", "partitioned chain"])
def test_a_rank_counts_the_layers_of_the_whole_model(folder, case):
    assert torch.load(folder / "results.pt")[case] == pytest.approx((6 / 12) ** 1.5)
