"""Parameters whose step cannot be guessed from their shape, against torch's Adam at a good rate."""

from itertools import pairwise

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.optim.auto_adam.helpers import descend, feed, noise, rms, trained_matrix
from torchopt_ext import AutoAdam


def input_image():
    image, target = nn.Parameter(torch.rand(2, 3, 64, 64)), torch.rand(2, 3, 64, 64)
    return [image], lambda: F.mse_loss(image, target) + 1e-3


def intercept():
    x, model = torch.randn(128, 10), nn.Linear(10, 1)
    y = x @ torch.randn(10, 1) + 3 + 0.2 * torch.randn(128, 1)
    return list(model.parameters()), lambda: F.mse_loss(model(x), y)


def siren(*widths):
    """The parameters, with the published initialisation, and the network."""
    layers = nn.ModuleList(nn.Linear(*sizes) for sizes in pairwise(widths))
    for index, (layer, inputs) in enumerate(zip(layers, widths, strict=False)):
        bound = (6 / inputs) ** 0.5 / 30 if index else 1 / inputs
        nn.init.uniform_(layer.weight, -bound, bound)

    def forward(x):
        for layer in layers[:-1]:
            x = (30 * layer(x)).sin()
        return layers[-1](x)

    return list(layers.parameters()), forward


def sine_network():
    (params, model), x = siren(1, 32, 32, 1), torch.linspace(-1, 1, 128)[:, None]
    y = (12 * x**2).sin() + 0.05 * torch.randn_like(x)
    return params, lambda: F.mse_loss(model(x), y)


def stacked_experts():
    first, second, *truth = torch.randn(4, 4, 32, 32).div(6).unbind()
    x = torch.randn(4, 128, 32)
    y = (x @ truth[0]).relu() @ truth[1] + 0.2 * torch.randn_like(x)
    params = [nn.Parameter(first), nn.Parameter(second)]
    return params, lambda: F.mse_loss((x @ params[0]).relu() @ params[1], y)


def new_token():
    table = nn.Parameter(trained_matrix(300, 128) / 5)
    net = nn.Sequential(nn.LayerNorm(128), nn.Linear(128, 32), nn.Tanh()).requires_grad_(False)
    goal = net(table[3].detach())
    return [table], lambda: F.mse_loss(net(table[-1]), goal) + 1e-3


def small_embeddings():
    ratings = torch.randn(300, 3) @ torch.randn(3, 200) + 0.3 * torch.randn(300, 200)
    users, items = (nn.Parameter(0.01 * torch.randn(count, 8)) for count in ratings.shape)
    return [users, items], lambda: F.mse_loss(users @ items.T, ratings)


def adapter():
    down, up = nn.Linear(256, 4, bias=False), nn.Linear(4, 256, bias=False)
    nn.init.zeros_(up.weight)
    x = torch.randn(128, 256)
    y = x @ torch.randn(256, 2) @ torch.randn(2, 256) / 50 + 0.2 * torch.randn_like(x)
    return [down.weight, up.weight], lambda: F.mse_loss(up(down(x)), y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "rate", "options"),
    [
        (input_image, 0.05, {}),
        (intercept, 0.2, {}),
        (sine_network, 3e-4, {}),
        (stacked_experts, 0.03, {}),
        (stacked_experts, 0.03, {"pretrained": True}),
        (new_token, 5e-3, {}),
        (small_embeddings, 0.1, {}),
        (adapter, 0.01, {"pretrained": True}),
    ],
)
def test_it_ends_near_adam(problem, rate, options):
    def final_loss(build):
        torch.manual_seed(0)
        params, loss = problem()
        return descend(build(params), loss, 120, cosine=True)

    ours = final_loss(lambda params: AutoAdam(params, **options))
    assert ours < 2 * final_loss(lambda params: torch.optim.Adam(params, rate))


def test_noise_alone_leaves_the_boost_near_one():
    weights = list(torch.randn(40, 16))
    _, optimizer = feed(weights, noise(weights, 100))
    boosts = torch.cat([state["log_boost"] for state in optimizer.state.values()]).relu().exp()
    assert boosts.median() == 1 and boosts.mean() < 1.5


def test_a_frozen_group_gathers_no_boost():
    weights = [torch.randn(16)]
    with pytest.warns(UserWarning, match="lr=0"):
        _, optimizer = feed(weights, noise(weights, 1) * 60, lr=0.0)
    assert optimizer.report.details["max_boost"] == 1


@pytest.mark.slow
def test_under_a_steady_gradient_weights_grow_as_a_power_of_t_at_most():
    x = torch.ones(8)
    for steps in (200, 800):
        assert 10 < rms(feed([x], [[-x]] * steps)[0][0]) < (steps / 20) ** 4


@pytest.mark.slow
def test_weights_stop_growing_once_the_loss_is_zero():
    x = torch.randn(64, 4)
    y = (x[:, 0] * x[:, 1] > 0).long()
    model = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 2))
    optimizer, sizes = AutoAdam(model.parameters()), []
    for steps in (300, 1200):
        assert descend(optimizer, lambda: F.cross_entropy(model(x), y), steps) < 1e-4
        sizes.append(max(param.abs().max() for param in model.parameters()))
    assert sizes[1] < 2 * sizes[0]


@pytest.mark.slow
@pytest.mark.parametrize("cosine", [True, False])
def test_a_sine_network_does_not_collapse_on_mini_batches(cosine):
    def final_loss(build):
        torch.manual_seed(0)
        (params, model), x = siren(2, 48, 48, 48, 1), torch.rand(2000, 2) * 2 - 1
        y = (9 * x[:, :1] * x[:, 1:]).sin() / 2 + 0.1 * torch.randn(2000, 1)

        def loss():
            rows = torch.randint(2000, (128,))
            return F.mse_loss(model(x[rows]), y[rows])

        descend(build(params), loss, 200, cosine)
        return F.mse_loss(model(x), y)

    assert final_loss(AutoAdam) < 2 * final_loss(lambda params: torch.optim.Adam(params, 3e-4))


@pytest.mark.slow
def test_targets_of_3e8_are_reached():
    x, model = torch.randn(64, 4), nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 1))
    y = 1e8 * (3 + x[:, :1])
    final = descend(AutoAdam(model.parameters()), lambda: F.mse_loss(model(1e3 * x), y), 600, True)
    assert final < 0.1 * y.square().mean()
