"""A run that a release saved part of the way through goes on with no jump in the loss."""

import pickle
from pathlib import Path

import pytest
import torch

from tests.release import network
from torchopt_ext import AutoAdam

FILES = sorted(Path(__file__).parent.glob("*/*.pt"))
FURTHER = range(network.SAVED_AT, network.SAVED_AT + network.FURTHER)


def from_states(path):
    saved = torch.load(path)
    model, optimizer = network.build(path.stem)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    return model, optimizer


def from_pickle(path):
    return pickle.loads(torch.load(path)["pickle"])


def for_each_file(test):
    test = pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}-{p.stem}")(test)
    return pytest.mark.parametrize("load", [from_states, from_pickle])(test)


@pytest.mark.slow
@for_each_file
def test_training_goes_on_as_it_did_under_the_release(path, load):
    model, optimizer = load(path)
    before, released = network.loss_of(model).item(), torch.load(path)["losses"]
    losses = network.train(model, optimizer, FURTHER)
    assert max(losses) < 1.25 * max(before, *released)
    assert before - min(losses) > (before - min(released)) / 2


@for_each_file
def test_the_options_and_the_moments_are_kept(path, load):
    saved, loaded = torch.load(path)["optimizer"], load(path)[1].state_dict()
    for name, value in network.RUNS[path.stem][1].items():
        assert loaded["param_groups"][0][name] == value
    for key, state in saved["state"].items():
        for name in state.keys() & {"exp_avg", "exp_avg_sq", "remainder"}:
            assert loaded["state"][key][name].any() == state[name].any()
        if "step" in state:
            assert loaded["state"][key]["step"] == state["step"]


def test_a_released_run_can_go_on_with_an_average():
    path = Path(__file__).parent / "2/AutoAdam.pt"
    model, _ = from_states(path)
    optimizer = AutoAdam(model.parameters(), block_size=4, average=True)
    optimizer.load_state_dict(torch.load(path)["optimizer"])
    before = network.loss_of(model)
    last = network.train(model, optimizer, FURTHER)[-1]
    optimizer.eval()
    assert last != network.loss_of(model) < before
