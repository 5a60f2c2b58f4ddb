"""No tensor on the default device, and flat memory."""

import gc
import weakref

import pytest
import torch

from tests.optim.contract.table import assert_same, error, every, network, reference, train


@every
def test_no_tensor_is_made_on_the_default_device(row):
    model, expected = network(), reference(row, weight_decay=0.1)
    with torch.device("meta"):
        result = train(model, row(model.parameters(), weight_decay=0.1))
    assert_same(result, expected)


@pytest.mark.slow
@every
def test_live_tensors_stay_flat_without_the_garbage_collector(row):
    def live():
        return sum(issubclass(type(found), torch.Tensor) for found in gc.get_objects())

    model = network()
    optimizer = row(model.parameters())
    train(model, optimizer, range(5))
    gc.disable()
    try:
        before = live()
        train(model, optimizer, range(5, 15))
        assert live() <= before
    finally:
        gc.enable()


@every
def test_the_first_step_frees_its_graph_without_the_garbage_collector(row):
    model, losses = network(), []

    def loss(*data):
        losses.append(weakref.ref(value := error(*data)))
        return value

    optimizer = row(model.parameters())
    gc.disable()
    try:
        train(model, optimizer, [0], loss=loss)
        assert not any(ref() is not None for ref in losses)
    finally:
        gc.enable()
