"""A closure that splits its batch holds one part's graph at a time, and takes the same steps."""

import weakref
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.optim.contract.table import (
    TABLE,
    assert_close,
    assert_same,
    batch,
    error,
    flat,
    network,
    reference,
    second_order,
    train,
)
from tests.optim.contract.test_hessians import Intermediate, Once, ThroughNumPy, with_one_warning
from torchopt_ext import LBFGS, LineSearchGD, Newton, NewtonCG


def in_parts(model, optimizer, data, sizes, loss=error):
    def closure():
        optimizer.zero_grad()
        total = 0
        for x, y in zip(*(whole.split(sizes) for whole in data), strict=True):
            part = loss(model, x, y) * len(x) / len(data[0])
            part.backward()
            total = total + part  # not detached, so it keeps whatever backward has not freed
        return total

    return closure


def run(row, model, sizes=4, loss=error, steps=3, **options):
    optimizer = row(model.parameters(), **options)
    for index in range(steps):
        optimizer.step(in_parts(model, optimizer, batch(index), sizes, loss))
    return flat(model.parameters())


@second_order
def test_the_steps_are_those_of_the_whole_batch(row, device):
    assert_close(run(row, network(), recompute=True), reference(row))


@second_order
def test_a_closure_that_only_returns_its_loss_is_one_part(row):
    model = network()
    optimizer = row(model.parameters(), recompute=True)
    assert_close(train(model, optimizer, closure=lambda _, loss: loss), reference(row))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Ran out of evaluations")
@settings(max_examples=8)
@given(
    st.sampled_from([Newton, NewtonCG]),
    st.sets(st.integers(1, 7), max_size=3),
    st.fixed_dictionaries(
        {"weight_decay": st.sampled_from([0, 0.1]), "max_iter": st.integers(1, 2)},
        optional={"max_eval": st.integers(2, 4), "maximize": st.just(True)},
    ),
)
def test_any_split_gives_the_steps_that_it_gives_with_the_graphs_kept(cls, cuts, options):
    sizes = torch.tensor([0, *sorted(cuts), 8]).diff().mul(2).tolist()
    sign = -1 if options.get("maximize") else 1

    def steps(recompute):
        model = network(nn.Dropout(0.2))
        loss = lambda *data: sign * error(*data)  # noqa: E731
        return run(cls, model, sizes, loss, 2, recompute=recompute, **options)

    assert_close(steps(True), steps(False), 1e-6)


@second_order
def test_buffers_count_each_part_once_and_the_report_counts_every_call(row):
    model, calls = network(nn.BatchNorm1d(5)), []
    optimizer = row(model.parameters(), recompute=True)
    closure = in_parts(model, optimizer, batch(), 8)
    optimizer.step(lambda: calls.append(1) or closure())
    assert model[1].num_batches_tracked == 2
    assert optimizer.report.evaluations == len(calls)


def most_graphs_alive(make, hook=None):
    """Counts the hidden activations whose memory is still held, as each forward pass begins."""
    model, hidden, counts = network(), [], []
    model[1].register_forward_hook(
        lambda *call: hidden.append(weakref.ref(call[2].untyped_storage()))
    )
    model.register_forward_pre_hook(lambda *_: counts.append(sum(h() is not None for h in hidden)))
    if hook:
        model[2].weight.register_hook(hook)
    optimizer = make(model.parameters())
    for _ in range(3):
        counts.clear()
        optimizer.step(in_parts(model, optimizer, batch(), 4))
    return 1 + max(counts)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (NewtonCG, 4),
        (partial(NewtonCG, recompute=True), 1),
        (partial(Newton, recompute=True), 1),
        (LineSearchGD, 1),
        (partial(LBFGS, max_iter=5), 1),
    ],
)
def test_one_graph_is_alive_at_a_time(make, expected):
    assert most_graphs_alive(make) == expected


@pytest.mark.parametrize("make", [LineSearchGD, partial(NewtonCG, recompute=True)])
def test_a_hook_that_insists_on_a_gradient_costs_no_memory(make):
    assert most_graphs_alive(make, hook=lambda grad: 1 * grad) == 1


def test_parts_with_reentrant_checkpointing_take_the_steps_of_the_whole_batch():
    def loss(model, x, y):
        return error(lambda h: checkpoint(model[1:], h, use_reentrant=True), model[0](x), y)

    assert_close(run(LineSearchGD, network(), loss=loss), reference(TABLE[0]))


def test_the_test_of_convergence_holds_one_graph_too():
    model, hidden, counts = nn.Linear(3, 2).double(), [], []

    def loss(model, x, y):
        counts.append(sum(ref() is not None for ref in hidden))
        growth = model(x).exp()
        hidden.append(weakref.ref(growth.untyped_storage()))
        return (growth.log() - y).square().mean()

    optimizer = LBFGS(model.parameters(), max_iter=200)
    optimizer.step(in_parts(model, optimizer, batch(), 4, loss))
    assert optimizer.report.status.name == "CONVERGED" and max(counts) == 0


@pytest.mark.slow
@pytest.mark.parametrize("function", [Intermediate, Once, ThroughNumPy])
def test_a_wrong_or_missing_second_derivative_is_still_found(function):
    def steps(sinh, **options):
        loss = lambda model, x, y: error(lambda x: sinh(model(x)), x, y)  # noqa: E731
        return run(NewtonCG, network()[:1].append(nn.Linear(5, 2).double()), 8, loss, 1, **options)

    found = with_one_warning(lambda: steps(function.apply, recompute=True))
    assert_close(found, steps(torch.sinh), 1e-4)


@second_order
def test_a_state_saved_before_the_option_existed_keeps_the_present_setting(row):
    model = network()
    saved = row(model.parameters()).state_dict()
    del saved["param_groups"][0]["recompute"]
    (optimizer := row(model.parameters(), recompute=True)).load_state_dict(saved)
    assert_same(optimizer.param_groups[0]["recompute"], True)
