"""What all the elementwise solvers promise about their inputs, shapes and modes."""

import math
from dataclasses import FrozenInstanceError
from functools import partial

import numpy as np
import pytest
import torch

import torchopt_ext as ext
from torchopt_ext.solve.batch import function, problem


def root(x, c):
    return x**3 - c


def valley(x, c):
    return x**4 / 4 - c * x


# Each is called as solve(wrap, ...), where wrap turns g(x, c) into the f to use; x is cbrt(c).
SOLVERS = {
    "find_root": lambda wrap, **kw: ext.find_root(wrap(root), 0, 5, **kw),
    "newton_root": lambda wrap, **kw: ext.newton_root(wrap(root), 2, **kw),
    "bracketed": lambda wrap, **kw: ext.newton_root(wrap(root), 2, bracket=(0, 5), **kw),
    "find_minimum": lambda wrap, **kw: ext.find_minimum(wrap(valley), 0, 5, **kw),
}


@pytest.fixture(params=SOLVERS)
def solve(request):
    return SOLVERS[request.param]


def plain(g):
    return g


def assert_cube_roots(found, c):
    assert torch.as_tensor(found.success).all()
    torch.testing.assert_close(found.x**3, c)


@pytest.mark.parametrize("shape", [(), (1,), (2, 3), (0,), (2, 0)])
def test_any_batch_shape(solve, shape, device):
    c = torch.rand(shape, device=device) + 1
    with torch.device("meta"):
        found = solve(plain, args=(c,))
    assert_cube_roots(found, c)
    if shape:
        assert found.status.shape == found.nit.shape == found.success.shape == shape
    assert found.fun.shape == shape and not found.x.requires_grad


@pytest.mark.parametrize(
    "c", [8, 8.0, [8, 27], np.array([27, 8])[::-1], np.float32(8), torch.tensor([8, 27])]
)
def test_numbers_lists_arrays_and_integers(solve, c):
    assert_cube_roots(solve(plain, args=(c,)), torch.tensor(np.asarray(c).tolist()).double())


def test_other_args_are_passed_as_they_are():
    def f(x, count, name, lookup, mask, index, nothing):
        assert name == "x" and nothing is None
        return sum(x for _ in range(count)) - torch.where(mask, lookup["c"][index], 2)

    table = {"c": torch.tensor([4.0, 6.0])}
    args = 2, "x", table, np.array([True, False]), torch.tensor([1, 0]), None
    assert ext.find_root(f, 0, 9, args=args).x.tolist() == [3, 1]


def test_a_closure_enlarges_the_batch(solve):
    c = torch.rand(2, 3, dtype=torch.float64) + 1
    assert_cube_roots(solve(lambda g: partial(g, c=c)), c)
    factor = torch.tensor([1.0, 2.0, 3.0])
    found = solve(lambda g: lambda x, k: g(x, c[:, :1] * k), args=(factor.double(),))
    assert_cube_roots(found, c[:, :1] * factor)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(problem, "SMALL_BATCH", 4)
    monkeypatch.setattr(problem, "CHUNK_PER_THREAD", 64)
    monkeypatch.setattr(function, "STRAGGLERS", 0.4)


@pytest.mark.usefixtures("small_chunks")
def test_chunks_change_nothing(solve):
    c = torch.rand(3, 50, dtype=torch.float64) * 100 + 0.01
    c[1, 7] = math.nan
    sizes = []
    chunked = solve(lambda g: lambda x, c: sizes.append(x.numel()) or g(x, c), args=(c,))
    whole = solve(lambda g: partial(g, c=c))
    assert max(sizes[1:]) == 50 and chunked.success.sum() == 149
    assert torch.equal(chunked.status, whole.status) and torch.equal(chunked.nit, whole.nit)
    torch.testing.assert_close(chunked.x, whole.x, rtol=1e-15, atol=0, equal_nan=True)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("shape", [(64,), (128,), (70, 1), (5, 64)])
def test_a_large_batch_with_data_in_a_closure(shape):
    c, k = torch.rand(shape[-1]).double() + 1, torch.rand(shape).double() + 1
    assert_cube_roots(ext.find_root(lambda x, k: x**3 - c * k, 0, 5, args=(k,)), c * k)
    found = ext.find_root(
        lambda x, k: x**3 - torch.stack([k, c.expand(shape)]).prod(0), 0, 5, args=k
    )
    assert_cube_roots(found, c * k)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_modes_without_gradients(solve, mode):
    weight = torch.ones((), requires_grad=True)
    with mode():
        c = torch.tensor([2.0, 3.0], dtype=torch.float64)
        found = solve(lambda g: lambda x, k: g(x, c * k * weight) * c, args=(c,))
        system = ext.newton_system(lambda x: c * x**3 - c**3, [1, 1])
    assert not found.x.requires_grad
    torch.testing.assert_close(found.x**3, c * c, rtol=1e-14, atol=0)
    assert_cube_roots(system, c * c)


def test_f_may_write_to_or_return_its_argument():
    a = torch.tensor([-1.0, -2.0])
    assert ext.find_root(lambda x: x.sub_(0.5), a, 3).x.tolist() == [0.5, 0.5]
    assert ext.find_root(lambda x: x, a, 3).x.tolist() == [0, 0]
    assert a.tolist() == [-1, -2]


def test_results_are_frozen():
    with pytest.raises(FrozenInstanceError):
        ext.find_root(torch.sin, 3, 4).x = None


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"f": 3}, TypeError, "must be a function"),
        ({"f": lambda x: x.sum()}, ValueError, "elementwise"),
        ({"f": lambda x: x[..., None]}, ValueError, "elementwise"),
        ({"f": lambda x: None}, TypeError, "What f returns"),
        ({"f": lambda x: x > 0}, TypeError, "booleans"),
        ({"f": lambda x: x * 1j}, TypeError, "complex"),
        ({"a": "0"}, TypeError, "a must be"),
        ({"b": [1, 2, 3]}, ValueError, "broadcast"),
        ({"args": (torch.ones(3),)}, ValueError, "close over"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"atol": math.nan}, ValueError, "atol"),
        ({"max_iter": 1.5}, TypeError, "max_iter"),
    ],
)
@pytest.mark.parametrize("solver", [ext.find_root, ext.find_minimum])
def test_malformed_calls(solver, change, error, words):
    with pytest.raises(error, match=words):
        solver(**{"f": torch.sin, "a": [3, 3], "b": 4, **change})


def test_an_error_in_f_says_what_f_was_given():
    with pytest.raises(RuntimeError) as caught:
        ext.find_root(lambda x: torch.nn.Linear(1, 1)(x[None])[0], 0, 1)
    assert "torch.float64" in caught.value.__notes__[0]
