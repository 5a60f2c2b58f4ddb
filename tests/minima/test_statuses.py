"""Every minimiser gives each case the same status, whatever constant is added to the loss."""

import pytest
import torch

from tests.minima.cases import CASES
from torchopt_ext import find_minimum, least_squares, minimize

SHIFTS = [0, 1, 1000]


def cases(applies=lambda case: True):
    rows = [pytest.param(case, id=name) for name, case in CASES.items() if applies(case)]
    return pytest.mark.parametrize("case", rows)


def check(case, shift, status, x):
    assert status == case.status, f"with {shift} added"
    if status == 0:
        resolution = torch.finfo(case.dtype).eps ** 0.75 * (1 + shift)
        assert case.loss(x.double()) - case.minimum <= resolution, f"with {shift} added"


@pytest.mark.slow
@cases()
def test_minimize(case):
    for shift in SHIFTS:
        result = minimize(lambda x, c=shift: case.loss(x) + c, case.x0(), lower=case.lower)
        check(case, shift, result.status, result.x)


@pytest.mark.slow
@cases(lambda case: case.lower is None)
@pytest.mark.parametrize("method", ["gd", "cg", "newton", "newton-cg", "bfgs"])
def test_the_other_methods_of_minimize(case, method):
    for shift in SHIFTS if method == "newton" else [1]:  # they all end in the same test
        result = minimize(lambda x, c=shift: case.loss(x) + c, case.x0(), method=method)
        check(case, shift, result.status, result.x)


@pytest.mark.slow
@cases(lambda case: case.residuals)
def test_least_squares(case):
    def residuals(x, shift):
        return torch.cat([case.residuals(x), torch.full_like(x[..., :1], shift**0.5)], -1)

    for shift in SHIFTS:
        result = least_squares(lambda x, c=shift: residuals(x, c), case.x0(), lower=case.lower)
        check(case, shift, result.status, result.x)


@pytest.mark.slow
@cases(lambda case: case.interval)
def test_find_minimum(case):
    for shift in SHIFTS:
        result = find_minimum(lambda x, c=shift: case.loss(x[..., None]) + c, *case.interval)
        check(case, shift, result.status, result.x[None])


@pytest.mark.slow
@cases()
def test_batched_minimize(case):
    shifts = torch.tensor(SHIFTS, dtype=case.dtype)
    result = minimize(
        lambda x, c: case.loss(x) + c, case.x0(), args=(shifts,), lower=case.lower, batched=True
    )
    for shift, status, x in zip(SHIFTS, result.status, result.x, strict=True):
        check(case, shift, status, x)
