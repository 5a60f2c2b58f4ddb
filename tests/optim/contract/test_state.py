"""A run that is saved and resumed is the run that was never stopped."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import set_state_dict

from tests.optim.contract.table import (
    TABLE,
    assert_close,
    assert_same,
    checkpoint_of,
    every,
    flat,
    network,
    reference,
    searching,
    train,
)
from torchopt_ext import LBFGS

SAVED = Path(__file__).parent / "saved"


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def halfway(row, dtype=torch.float64):
    model = network(dtype=dtype)
    optimizer = row(model.parameters())
    train(model, optimizer, range(5))
    return model, optimizer


def finish(model, optimizer):
    return train(model, optimizer, range(5, 10))


def tensors(optimizer):
    values = [value for entry in optimizer.state.values() for value in entry.values()]
    return [value for value in values if torch.is_tensor(value) and value.numel()]


@searching
def test_state_that_was_moved_through_data_is_still_saved(row):
    model = network()
    train(model, optimizer := row(model.parameters()), range(2))
    for value in tensors(optimizer):
        value.data = value.data.clone()  # as a widely copied helper does, to the host and back
    assert_same(train(model, optimizer, [2]), reference(row))
    resumed = row((twin := copy.deepcopy(model)).parameters())
    resumed.load_state_dict(optimizer.state_dict())
    assert_same(train(twin, resumed, [3]), train(model, optimizer, [3]))


@pytest.mark.slow
@every
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.filterwarnings("ignore:.*line search found no lower")
def test_resume_through_state_dict(row, dtype):
    model, optimizer = halfway(row, dtype)
    weights, state = through_a_file((model.state_dict(), optimizer.state_dict()))
    twin = network(dtype=dtype)
    resumed = row(twin.parameters())
    twin.load_state_dict(weights)
    resumed.load_state_dict(state)
    assert_same(finish(twin, resumed), finish(model, optimizer))


@pytest.mark.slow
@every
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_resume_through_a_copy(row, clone):
    pair = halfway(row)
    twin = clone(pair)
    assert_same(finish(*twin), finish(*pair))


@searching
def test_a_copy_keeps_the_report(row):
    _, optimizer = halfway(row)
    report = copy.deepcopy(optimizer).report
    assert (report.status, report.loss) == (optimizer.report.status, optimizer.report.loss)


@pytest.mark.slow
@every
@pytest.mark.parametrize("route", ["state_dict", "pickle"])
def test_an_option_newer_than_the_saved_state_takes_its_default(row, route):
    model, optimizer = halfway(row)
    del optimizer.defaults["maximize"], optimizer.param_groups[0]["maximize"]
    if route == "pickle":
        model, resumed = pickle.loads(pickle.dumps((model, optimizer)))
    else:
        resumed = row(model.parameters())
        resumed.load_state_dict(optimizer.state_dict())
    assert_same(finish(model, resumed), reference(row, steps=10))


@pytest.mark.slow
@every
def test_state_that_a_trainer_has_moved_is_still_the_one_that_is_saved(row):
    model, optimizer = halfway(row)
    for entry in optimizer.state.values():  # as Lightning does between devices
        entry.update({name: v.clone() for name, v in entry.items() if torch.is_tensor(v)})
    train(model, optimizer, range(2))
    twin = copy.deepcopy(model)
    resumed = row(twin.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    assert_same(finish(twin, resumed), finish(model, optimizer))


@searching
def test_a_state_may_be_loaded_before_the_model_is_cast(row):
    model, optimizer = halfway(row)
    twin = network(dtype=torch.float32)
    resumed = row(twin.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    twin.double().load_state_dict(model.state_dict())
    assert_same(finish(twin, resumed), finish(model, optimizer))


def test_resuming_allocates_the_history_once():
    x = torch.ones(10_000, requires_grad=True)
    first, resumed = LBFGS([x], max_iter=1), LBFGS([x], max_iter=1)
    first.step(lambda: x.cosh().sum())
    history = sum(tensor.nbytes for tensor in tensors(first))
    with torch.profiler.profile(profile_memory=True) as profiler:
        resumed.load_state_dict(first.state_dict())
        resumed.step(lambda: x.cosh().sum())
    sizes = [event.self_cpu_memory_usage for event in profiler.events()]
    assert 0.9 * history < sum(size for size in sizes if size > history / 10) < 1.1 * history


@pytest.mark.slow
@every
def test_rolling_a_live_optimizer_back(row):
    model, optimizer = halfway(row)
    weights, state = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    expected = finish(model, optimizer)
    model.load_state_dict(weights)
    optimizer.load_state_dict(state)
    assert_same(finish(model, optimizer), expected)


@pytest.mark.slow
@every
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_resume_through_a_distributed_checkpoint(row, tmp_path):
    model, optimizer = halfway(row)
    writer = dcp.FileSystemWriter(tmp_path, per_thread_copy_ahead=0)  # the stand-in has no streams
    dcp.save(checkpoint_of(model, optimizer), storage_writer=writer)
    twin = network()
    resumed = row(twin.parameters())
    states = checkpoint_of(twin, resumed)
    dcp.load(states, checkpoint_id=tmp_path)
    set_state_dict(twin, resumed, **states)
    assert_same(finish(twin, resumed), finish(model, optimizer))


@every
def test_a_loaded_optimizer_shares_nothing_with_its_source(row):
    _, source = halfway(row)
    loaded = row(network().parameters())
    loaded.load_state_dict(source.state_dict())
    memory = [{t.untyped_storage().data_ptr() for t in tensors(o)} for o in (source, loaded)]
    assert not memory[0] & memory[1]
    assert len(loaded.state) == len(source.state) > 0


def newer(row):
    state = halfway(row)[1].state_dict()
    state["param_groups"][0]["format_version"] += 1
    return state, "Upgrade"


def another_of_ours(row):
    other = TABLE[TABLE.index(row) - 1]
    return halfway(other)[1].state_dict(), f"saved by {other.name}"


def torchs(row):
    return torch.optim.Adam(network().parameters()).state_dict(), "another optimizer"


def another_model(row):
    model = network()
    optimizer = row(list(model.parameters())[::-1])
    train(model, optimizer)
    return optimizer.state_dict(), "shape"


@pytest.mark.slow
@every
@pytest.mark.parametrize("foreign", [newer, another_of_ours, torchs, another_model])
def test_a_foreign_state_is_refused_and_nothing_is_lost(row, foreign):
    state, message = foreign(row)
    model, optimizer = halfway(row)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(state)
    assert_same(finish(model, optimizer), reference(row, steps=10))


@every
@pytest.mark.parametrize("version", [1, 2])
def test_a_state_saved_in_any_format_still_loads_whole(row, version):
    saved = torch.load(SAVED / f"{row.name}-{version}.pt", weights_only=True)
    model = network()
    model.load_state_dict(saved["model"])
    optimizer = row(model.parameters())
    optimizer.load_state_dict(saved["optimizer"])
    for key, entry in saved["optimizer"]["state"].items():
        loaded = optimizer.state_dict()["state"][key]
        assert all(
            torch.equal(loaded[k].cpu(), v) if torch.is_tensor(v) else loaded[k] == v
            for k, v in entry.items()
        )
    before, after = flat(model.parameters()), train(model, optimizer, [5])
    if (row.name, version) == ("AutoAdam", 1):  # its rule has changed, but not by much
        old_step = saved["next"].to(after) - before
        assert (after - before - old_step).norm() < 0.1 * old_step.norm()
    else:
        assert_close(after, saved["next"])


if __name__ == "__main__":  # python -m tests.optim.contract.test_state writes the missing files
    for row in TABLE:
        model, optimizer = halfway(row)
        path = SAVED / f"{row.name}-{optimizer.defaults['format_version']}.pt"
        if not path.exists():
            saved = copy.deepcopy(
                {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
            )
            torch.save(saved | {"next": train(model, optimizer, [5])}, path)
