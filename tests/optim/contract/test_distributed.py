"""Two processes on loopback, against one process on the joined batch. They run `ranks.py` once."""

import os
import subprocess
import sys

import pytest
import torch

from tests.optim.contract.table import (
    assert_close,
    assert_same,
    every,
    network,
    over,
    reference,
    searching,
    second_order,
    single_call,
    train,
)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def results(tmp_path_factory, pytestconfig):
    folder = tmp_path_factory.mktemp("ranks")
    command = [sys.executable, "-m", "tests.optim.contract.ranks", str(folder)]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    ranks = [
        subprocess.Popen([*command, rank], cwd=pytestconfig.rootpath, env=env) for rank in "01"
    ]
    try:
        assert [process.wait(timeout=600) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in "01"]


@pytest.fixture
def both(results, row):
    def look_up(case):
        pair = [rank[case, row.name] for rank in results]
        for result in pair:
            assert not isinstance(result, str), result
        return pair

    return look_up


@every
@pytest.mark.parametrize("case", ["ddp", "ddp_with_loss_only", "ddp_with_options", "lightning_ddp"])
def test_ranks_stay_identical_and_match_one_process(row, both, case):
    if case == "lightning_ddp":
        pytest.importorskip("lightning")
    first, second = both(case)
    assert_same(first, second)
    assert_close(first[0], reference(row))


@searching
@pytest.mark.parametrize("case", ["", "_uneven_on_one_rank"])
def test_accumulation_matches_one_process_with_one_reduction_an_evaluation(row, both, case):
    pytest.importorskip("lightning")
    first, second = both(f"lightning_accumulation{case}")
    assert_same(first, second)
    assert_close(first[0], reference(row))
    # Lightning's own pass is made in vain in the first window, and in an uneven one.
    assert first[1] == both("lightning_ddp")[0][1] + (3 if case else 1)


@searching
def test_an_overflow_on_one_rank_lowers_the_scale_on_both(row, both):
    for weights, scale in both("overflow_on_one_rank"):
        assert_close(weights, reference(row))
        assert scale == 4


def test_lightning_exports_the_average_on_every_rank(results):
    pytest.importorskip("lightning")
    from tests.test_lightning_average import BATCHES, Net, by_hand

    first, second = (rank["lightning_with_an_average", "AutoAdam"] for rank in results)
    assert not isinstance(first, str), first
    assert_same(first, second)
    ddp, fsdp = first
    assert_close(fsdp, dict(by_hand(Net())[-1]))
    inputs = torch.cat([x for x, _ in BATCHES])
    mean = inputs.mean(0) @ ddp["model.0.weight"].T + ddp["model.0.bias"]
    assert_close(ddp["model.1.running_mean"], mean)


@every
def test_batchnorm_and_dropout(row, both):
    first, second = both("batchnorm_and_dropout")
    assert_same(first, second)
    assert first[2] == 3


@every
def test_a_nan_on_one_rank_stops_both_and_spoils_nothing(row, both):
    for status, weights in both("nan_on_one_rank"):
        assert status == "NOT_FINITE"
        assert_close(weights, reference(row))


@every
def test_ranks_without_a_wrapper_keep_their_own_problems(row, both):
    for rank, weights in enumerate(both("separate_problems")):
        model = network()
        assert_same(weights, train(model, row(model.parameters()), range(2 + rank)))


@searching
def test_unequal_losses_make_equal_calls(row, both):
    first, second = both("unequal_losses")
    assert first == second
    assert first[0] == pytest.approx(-299 / 101, rel=1e-12)


@over(0, 1)
def test_fsdp2_matches_one_process_and_resumes(row, both, results):
    if row.name == "BFGS":
        assert all("Use DDP, or LBFGS" in rank["fsdp", row.name] for rank in results)
        return
    assert_close(both("fsdp")[0], reference(row))
    assert_same(both("fsdp_resumed"), both("fsdp"))


@second_order
def test_second_order_methods_refuse_fsdp2(row, results):
    for rank in results:
        assert "FSDP2's sharded parameters give none" in rank["fsdp", row.name]


@single_call
def test_gradients_averaged_by_hand_match_one_process(row, both):
    for weights in both("averaged_by_hand"):
        assert_close(weights, reference(row))


def assert_outcome(pair, raises):
    """Both ranks match one process, or both raise an error that holds the words in `raises`."""
    for outcome in pair:
        assert_close(outcome["found"], outcome["expected"])
        assert ("error" in outcome) == bool(raises), outcome.get("error")
        assert all(word in outcome["error"] for word in raises), outcome["error"]
    assert_same(pair[0]["found"], pair[1]["found"])


@every
@pytest.mark.parametrize("case", ["tensor_parallel", "sequence_parallel"])
def test_tensor_parallelism_matches_one_process_or_raises(row, both, case):
    assert_outcome(both(case), ["tensor parallelism", "Use DDP"] if row.order else [])


@over(0, 1)
def test_fsdp2_with_an_empty_shard_matches_one_process(row, both):
    assert_outcome(both("fsdp_with_an_empty_shard"), ["FSDP2"] if row.name == "BFGS" else [])


@every
@pytest.mark.parametrize(
    "case", ["fsdp1", "fsdp1_with_original_parameters", "fsdp1_with_loss_only"]
)
def test_fsdp1_matches_one_process_or_raises(row, both, case):
    works = row.name == "SingleBetaAdam"
    assert_outcome(both(case), [] if works else ["FullyShardedDataParallel", "fully_shard"])


@every
@pytest.mark.parametrize("case", ["zero", "zero_with_loss_only", "zero_with_an_idle_rank"])
def test_zero_matches_one_process_or_raises(row, both, case):
    works = row.name in ("SingleBetaAdam", "AutoAdam")
    assert_outcome(both(case), [] if works else ["ZeroRedundancyOptimizer", "Use DDP"])
