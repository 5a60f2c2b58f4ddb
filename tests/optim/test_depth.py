"""Deep networks with no normalisation or skip connections, against torch's Adam and SGD."""

import copy
from itertools import chain, pairwise

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tests.optim.contract.table import assert_close, assert_same
from torchopt_ext import AutoAdam, LineSearchGD
from torchopt_ext.optim.depth import SAMPLES, damping

both = pytest.mark.parametrize("cls", [AutoAdam, LineSearchGD])


def network(layers, width=16, normalised=False, bias=True):
    torch.manual_seed(0)
    linears = [nn.Linear(*sizes, bias) for sizes in pairwise([width] * layers + [10])]
    for linear in linears:
        nn.init.kaiming_normal_(linear.weight)
        if bias:
            nn.init.zeros_(linear.bias)
    norm = nn.BatchNorm1d if normalised else nn.Identity
    hidden = ((linear, norm(width), nn.ReLU()) for linear in linears[:-1])
    return nn.Sequential(*chain(*hidden), linears[-1])


def clusters(steps, width=16):
    torch.manual_seed(1)
    centres, labels = torch.randn(10, width), torch.randint(10, (steps, 32))
    return list(zip(centres[labels] + torch.randn(steps, 32, width), labels, strict=True))


def train(model, optimizer, batches, penalty=0.0):
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    for x, labels in batches:

        def closure(x=x, labels=labels):
            optimizer.zero_grad()
            loss = F.cross_entropy(model(x), labels)
            if penalty:
                loss = loss + penalty * flat_weights(model).square().sum()
            loss.backward()
            return loss

        optimizer.step(closure)
        schedule.step()


def flat_weights(model):
    return nn.utils.parameters_to_vector(model.parameters())


def found_damping(cls, model, **options):
    optimizer = cls(model.parameters())
    train(model, optimizer, clusters(SAMPLES + 2), **options)
    return float(next(iter(optimizer.state.values()))["damping"])


@both
@pytest.mark.parametrize("layers", [8, 24])
def test_a_chain_of_relu_layers_is_counted(cls, layers):
    model = network(layers, bias=False)  # for which Euler's theorem is exact
    assert found_damping(cls, model) == pytest.approx((6 / layers) ** 1.5, rel=1e-3)


@both
@pytest.mark.parametrize("penalty", [0.0, 0.01])
def test_batch_norm_breaks_the_chain_even_with_a_penalty_on_the_weights(cls, penalty):
    assert found_damping(cls, network(16, normalised=True), penalty=penalty) == 1


@both
@pytest.mark.parametrize("saved_at", [1, 2])
def test_a_run_saved_while_the_depth_is_measured_resumes_exactly(cls, saved_at):
    def advance(model, optimizer, batches):
        for x, labels in batches:
            optimizer.step(lambda x=x, labels=labels: F.cross_entropy(model(x), labels))

    model, batches = network(10), clusters(7)
    optimizer = cls(model.parameters())
    advance(model, optimizer, batches[:saved_at])
    twin = copy.deepcopy(model)
    resumed = cls(twin.parameters())
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    advance(model, optimizer, batches[saved_at:])
    advance(twin, resumed, batches[saved_at:])
    assert_same(flat_weights(twin), flat_weights(model))


@given(st.integers(0, 1000), st.integers(1, 2 * SAMPLES), st.integers(-30, 30))
def test_neither_the_scale_of_the_loss_nor_cancelled_steps_matter(seed, steps, power):
    torch.manual_seed(seed)
    products = torch.randn(steps, 1) + torch.randn(steps, 20) / 2
    with_gaps = torch.stack([torch.full_like(products, torch.nan), products], 1).flatten(0, 1)
    assert 0 < damping(products) <= 1
    assert_close(damping(10.0**power * with_gaps), damping(products), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cls", "layers", "peer", "rates"),
    [
        (AutoAdam, 24, torch.optim.Adam, (1e-3, 3e-3)),
        (LineSearchGD, 24, torch.optim.SGD, (0.03, 0.1)),
    ],
)
def test_a_deep_chain_trains_about_as_well_as_with_a_tuned_peer(cls, layers, peer, rates):
    batches = clusters(230, 48)
    x, labels = map(torch.cat, zip(*batches[200:], strict=True))

    def accuracy(cls, *rate):
        model = network(layers, 48)
        train(model, cls(model.parameters(), *rate), batches[:200])
        return (model(x).argmax(1) == labels).float().mean().item()

    assert accuracy(cls) > max(accuracy(peer, rate) for rate in rates) - 0.05
