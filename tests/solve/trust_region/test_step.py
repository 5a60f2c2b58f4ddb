"""The step for an indefinite Hessian, against a search of the region's boundary."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchopt_ext.solve.batch.products import combine
from torchopt_ext.solve.trust_region.quadratics import Eigenvalues
from torchopt_ext.solve.trust_region.step import _within_radius

ANGLES = torch.linspace(0, 2 * torch.pi, 20_000, dtype=torch.float64)
CIRCLE = torch.stack([ANGLES.cos(), ANGLES.sin()], -1)


@given(
    st.sampled_from([-1, -1e-3, 0]),
    st.sampled_from([0, 1e-12, 1e-4, 1]),  # 0 is the hard case
    st.floats(0, 3),
    st.sampled_from([0.01, 1, 100]),
)
def test_a_step_gains_as_much_as_any_of_its_length(curvature, slope, angle, radius):
    turn = CIRCLE.new_tensor([[0, angle], [-angle, 0]]).matrix_exp()
    hessian = turn @ CIRCLE.new_tensor([curvature, 1]).diag() @ turn.T
    gradient = turn @ CIRCLE.new_tensor([slope, 0.3])
    quadratic = Eigenvalues(hessian[None], gradient[None], torch.finfo(torch.float64).eps)
    factor, slopes = quadratic.solve()
    limit = CIRCLE.new_full((1, 1), radius)
    step, size, *_ = _within_radius(quadratic, -combine(slopes, factor), factor, limit)
    points = torch.cat([step, size * CIRCLE])
    gains = -((2 * gradient + points @ hessian) * points).sum(-1)
    assert quadratic.gain(step).item() == pytest.approx(gains.max().item(), rel=1e-8)
    assert size <= 1.1 * radius and (curvature == 0 or size >= 0.99 * radius)
