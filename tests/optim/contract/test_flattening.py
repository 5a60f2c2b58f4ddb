"""Wrappers that join the weights into flat vectors, as DeepSpeed and FSDP1 do even on one rank."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchopt_ext as ext
from tests.optim.contract.table import (
    assert_close,
    assert_same,
    batch,
    error,
    every,
    flat,
    network,
    reference,
    single_call,
    train,
)

pytestmark = pytest.mark.cpu_only


@pytest.fixture
def one_rank(tmp_path):
    dist.init_process_group("gloo", (tmp_path / "store").as_uri(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


def step_as_deepspeed_does(model, optimizer, steps=3):
    vector = parameters_to_vector(model.parameters()).detach().requires_grad_()
    vector_to_parameters(vector.detach(), model.parameters())
    optimizer.param_groups[0]["params"] = [vector]
    for index in range(steps):
        grads = torch.autograd.grad(error(model, *batch(index)), list(model.parameters()))
        vector.grad = parameters_to_vector(grads)
        optimizer.step()


@every
def test_a_flattened_group_is_stepped_as_usual_or_refused(row):
    model = network()
    optimizer = row(model.parameters())
    if row.cls is ext.SingleBetaAdam:
        step_as_deepspeed_does(model, optimizer)
        assert_close(flat(model.parameters()), reference(row))
        return
    with pytest.raises(RuntimeError, match=r"DeepSpeed.*SingleBetaAdam"):
        step_as_deepspeed_does(model, optimizer)
    assert_same(flat(model.parameters()), flat(network().parameters()))


def test_weights_that_were_empty_from_the_start_are_refused():
    optimizer = ext.AutoAdam([nn.Parameter(torch.empty(0))])  # as under DeepSpeed's zero.Init
    with pytest.raises(RuntimeError, match="flat vectors"):
        step_as_deepspeed_does(network(), optimizer)


@single_call
def test_parameters_may_be_replaced_by_copies(row):
    optimizer, model = row(network().parameters()), network()
    optimizer.param_groups[0]["params"] = list(model.parameters())
    assert_same(train(model, optimizer), reference(row))


@single_call
def test_the_matrices_may_be_dropped(row):
    model = network()
    optimizer = row([{"params": [model[0].weight]}, {"params": [model[0].bias]}])
    del optimizer.param_groups[0]
    train(model, optimizer)
    assert not torch.equal(model[0].bias, network()[0].bias)


@every
@pytest.mark.filterwarnings("ignore:FSDP is switching")
@pytest.mark.parametrize("original", [False, True])
def test_fsdp1_on_one_rank_matches_no_wrapper_or_is_refused(row, original, one_rank):
    cpu = torch.device("cpu")
    model = FullyShardedDataParallel(network(), device_id=cpu, use_orig_params=original)
    optimizer = row(model.parameters())
    if row.order or (row.cls is not ext.SingleBetaAdam and not original):
        with pytest.raises(RuntimeError, match=r"FullyShardedDataParallel.*fully_shard"):
            train(model, optimizer)
        assert_same(flat(model.parameters()), flat(network().parameters()))
    else:
        assert_close(train(model, optimizer), reference(row))
