import csv
import functools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from reference.highs import read_mps
from tests.lp.helpers import (
    assert_evidence,
    awkward,
    close,
    highs_status,
    inf,
    stacked,
)
from torchopt_ext import Status, linprog
from torchopt_ext.lp import api

problems = st.builds(
    awkward, st.integers(0, 10**6), st.integers(1, 4), st.integers(0, 5), st.integers(0, 3)
)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["simplex", "interior-point"])
@given(problem=problems)
def test_the_status_is_that_of_highs_and_comes_with_its_proof(method, problem):
    status, optimum = highs_status(problem)
    result = linprog(**problem, method=method)
    assert result.status is status
    close(result.fun, optimum)
    assert_evidence(problem, result)


def test_the_ellipsoid_method_agrees_on_a_mixed_batch():
    batch = [awkward(seed, 3, 4, 1) for seed in range(40)]
    close(linprog(**stacked(batch), method="ellipsoid").fun, [highs_status(p)[1] for p in batch])


@functools.cache
def mixed_batch(equalities):
    batch = [awkward(seed, 6, 7, equalities) for seed in range(80)]
    if equalities != 3:  # no free or fixed variables
        for problem in batch:
            problem["lower"] = problem["lower"].clip(-3, None)
            problem["upper"][problem["upper"] == problem["lower"]] = inf
    statuses, optima = zip(*map(highs_status, batch), strict=True)
    assert set(statuses) == {Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED}
    return stacked(batch), list(statuses), optima


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "equalities"),
    [({}, 0), ({}, 2), ({}, 3), ({"pivot_rule": "bland"}, 3), ({"method": "interior-point"}, 3)],
)
@pytest.mark.parametrize(
    ("dtype", "arithmetic", "decades", "tolerance"),
    [
        (torch.float64, torch.float64, 0, 1e-9),
        (torch.float64, torch.float64, 8, 1e-9),
        (torch.float32, torch.float64, 4, 1e-4),
        (torch.float32, torch.float32, 4, 1e-4),
    ],
)
def test_units_change_nothing(
    options, equalities, dtype, arithmetic, decades, tolerance, monkeypatch
):
    monkeypatch.setattr(api, "working_dtype", lambda device: arithmetic)
    batch, statuses, optima = mixed_batch(equalities)
    c, A, b, E, e, lower, upper = batch.values()
    x, r, q, k = (10 ** (decades * (2 * torch.rand_like(v) - 1)) for v in (c, b, e, c[:, :1]))
    A, E = A * r[..., None] * x[:, None], E * q[..., None] * x[:, None]
    *data, lower, upper = (
        v.to(dtype) for v in (c * x * k, A, b * r, E, e * q, lower / x, upper / x)
    )
    result = linprog(*data, lower=lower, upper=upper, **options)
    assert result.status.tolist() == statuses
    close(result.fun / k[:, 0], optima, tolerance)


def test_an_entry_that_stands_for_zero_does_not_spoil_the_scaling():
    angles = torch.arange(8, dtype=torch.float64) * torch.pi / 4
    sides = torch.stack([angles.cos(), angles.sin()], 1)  # with entries such as 6e-17
    close(linprog(sides, sides, 1, lower=-inf, maximize=True).fun, torch.ones(8))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["simplex", "interior-point"])
@pytest.mark.parametrize(
    ("folder", "most_rows", "count"), [("netlib", 130, 9), ("netlib_infeasible", 225, 8)]
)
def test_small_netlib_problems(folder, most_rows, count, method, reference_data):
    entries = csv.DictReader((reference_data / folder / "optima.csv").read_text().splitlines())
    small = [entry for entry in entries if int(entry["rows"]) <= most_rows]
    assert len(small) == count
    for entry in small:
        problem, constant = read_mps(reference_data / folder / f"{entry['name']}.mps.gz")
        result = linprog(**problem, method=method)
        expected = pytest.approx(float(entry["objective"] or inf), rel=1e-9)
        assert float(result.fun) + constant == expected, entry["name"]
        assert_evidence(problem, result)
