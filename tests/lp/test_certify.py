"""A method that lies is caught."""

from dataclasses import replace

import pytest
import torch

from torchopt_ext import Status, linprog
from torchopt_ext.lp import driver

OPTIMAL = {"c": [-1, -1], "A_ub": [[1, 2], [2, 1]], "b_ub": [3, 3], "lower": [0, -torch.inf]}
INFEASIBLE = OPTIMAL | {"A_ub": [[1, 2], [-1, -2]], "b_ub": [1, -2]}
UNBOUNDED = OPTIMAL | {"A_ub": [[1, -2], [-2, 1]]}


def claim(status):
    return lambda old: torch.full_like(old, status)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "field", "spoil"),
    [
        (OPTIMAL, "x", lambda x: x * (1 + 1e-9)),
        (OPTIMAL, "x", lambda x: x * (1 - 1e-9)),
        (OPTIMAL, "x", lambda x: x * torch.nan),
        (OPTIMAL, "x", lambda x: x * torch.inf),
        (OPTIMAL, "y", lambda y: y * (1 + 1e-9)),
        (OPTIMAL, "y", lambda y: y * torch.nan),
        (OPTIMAL, "status", claim(Status.INFEASIBLE)),
        (OPTIMAL, "status", claim(Status.UNBOUNDED)),
        (INFEASIBLE, "y", lambda y: -y),
        (INFEASIBLE, "y", lambda y: 0 * y),
        (INFEASIBLE, "y", lambda y: y * y.new_tensor([1, 1 + 1e-9])),
        (INFEASIBLE, "status", claim(Status.CONVERGED)),
        (UNBOUNDED, "ray", lambda ray: -ray),
        (UNBOUNDED, "ray", lambda ray: ray * ray.new_tensor([1, 0])),
        (UNBOUNDED, "x", lambda x: x + x.new_tensor([100, 0])),
        (UNBOUNDED, "status", claim(Status.CONVERGED)),
    ],
)
def test_spoilt_evidence_is_a_numerical_failure(problem, field, spoil, monkeypatch):
    assert linprog(**problem).status is not Status.NUMERICAL_FAILURE
    certify = driver.certify

    def certify_a_lie(problem, answer, *rest):
        return certify(problem, replace(answer, **{field: spoil(getattr(answer, field))}), *rest)

    monkeypatch.setattr(driver, "certify", certify_a_lie)
    result = linprog(**problem)
    assert result.status is Status.NUMERICAL_FAILURE
    assert result.x.isnan().all() and result.fun.isnan()
