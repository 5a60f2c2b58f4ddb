"""Every solver on a second device, in float32, against a closed form."""

from contextlib import contextmanager

import pytest
import torch

import torchopt_ext as ext
from torchopt_ext.lp.normal_equations import ConstraintMatrix
from torchopt_ext.lp.problem import LinearProgram
from torchopt_ext.lp.simplex.basis import Basis


def square_minus(x, a):
    return x**2 - a


def cubic(x, a):
    return x**3 / 3 - a * x


def decay(p, t, y):
    return p[..., :1] * torch.exp(-p[..., 1:] * t) - y


def fit(a, **options):
    t = torch.linspace(0, 1, 9, device=a.device)
    y = a.sqrt()[:, None] * torch.exp(-t)
    return ext.least_squares(decay, a.new_ones(len(a), 2) / 2, args=(t, y), batched=True, **options)


def program(a, method):
    eye = torch.eye(len(a), device=a.device)
    return ext.linprog(-torch.ones_like(a), eye, a.sqrt(), method=method)


# Each finds the square root of a.
SOLVERS = {
    "find_root": lambda a: ext.find_root(square_minus, 0, 3, args=(a,)),
    "bisect": lambda a: ext.bisect(square_minus, 0, 3, args=(a,)),
    "newton_root": lambda a: ext.newton_root(square_minus, 1, args=(a,)),
    "newton_system": lambda a: ext.newton_system(square_minus, torch.ones_like(a), args=(a,)),
    "find_minimum": lambda a: ext.find_minimum(cubic, 0, 3, args=(a,)),
    "golden_section": lambda a: ext.golden_section(cubic, 0, 3, args=(a,)),
    "cg": lambda a: ext.cg(a.sqrt().diag(), a),
    "least_squares": lambda a: ext.least_squares(square_minus, torch.ones_like(a), args=(a,)),
    "batched least_squares": fit,
    "bounded least_squares": lambda a: fit(a, lower=0, upper=5, loss="huber"),
    "batched minimize": lambda a: ext.minimize(
        lambda x, a: cubic(x[..., 0], a), [1.0], args=(a,), batched=True, differentiable=True
    ),
    "simplex": lambda a: program(a, "simplex"),
    "interior-point": lambda a: program(a, "interior-point"),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_answer_and_gradient(name, device):
    a = torch.tensor([2.0, 3.0, 5.0], device=device, requires_grad=True)
    found = SOLVERS[name](a)
    x = found.x[:, 0] if found.x.ndim == 2 else found.x
    assert torch.as_tensor(found.success).all()
    torch.testing.assert_close(x, a.sqrt(), rtol=2e-3, atol=0)
    torch.testing.assert_close(torch.autograd.grad(x.sum(), a)[0], 0.5 / x, rtol=5e-3, atol=0)


@pytest.mark.parametrize("name", SOLVERS)
def test_no_float64_is_needed(name, standin, device):
    with standin.quirks(no_float64=True):
        found = SOLVERS[name](torch.tensor([2.0, 3.0, 5.0], device=device))
    assert torch.as_tensor(found.success).all()


@pytest.mark.parametrize("method", ["gd", "cg", "lbfgs", "bfgs", "newton", "newton-cg"])
def test_minimize(method, device):
    a = torch.tensor([2.0, 3.0, 5.0], device=device)
    found = ext.minimize(lambda x: cubic(x, a).sum(), torch.ones_like(a), method=method)
    assert found.success
    torch.testing.assert_close(found.x, a.sqrt(), rtol=1e-3, atol=0)


@contextmanager
def tf32(standin):
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        with standin.quirks(tf32_matmul=True):
            yield
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False


def test_fits_keep_their_digits_under_tf32(standin, device):
    a = torch.tensor([2.0, 3.0, 5.0], device=device)
    with tf32(standin):
        found = fit(a)
    assert found.success.all()
    torch.testing.assert_close(found.x[:, 0], a.sqrt())


def test_cg_keeps_its_digits_under_tf32(standin, device):
    a = torch.randn(60, 60)
    a, b = (a @ a.T / 60 + torch.eye(60)).to(device), torch.randn(60, 8).to(device)
    with tf32(standin):
        found = ext.cg(a, b)
    assert (a @ found.x - b).norm() < 1e-4 * b.norm()


def test_linprogs_matrix_products_keep_their_digits_under_tf32(standin, device):
    def products(a):
        m, order = a.shape[1], torch.arange(40, device=a.device)[None]
        problem = LinearProgram(a[:, 0], a, *a.new_zeros(2, 1, 2 * m))
        basic = torch.cat([order[:, :5], order[:, 25:]], 1)
        basis = Basis(problem, (order < 5) | (order >= 25))
        return ConstraintMatrix(a).gram(order + 1.0), basis.rates(basic, order[:, 5:25])

    a = torch.rand(1, 20, 20) + 3 * torch.eye(20)
    with tf32(standin):
        found = [product.cpu() for product in products(a.to(device))]
    torch.testing.assert_close(found, list(products(a)), rtol=1e-5, atol=1e-5)


def syncs_an_iteration(standin, solve, few, many):
    """The slope of syncs against iterations, which leaves out the set-up and the final check."""
    counts = []
    for max_iter in few, many:
        with standin.watch() as seen:
            assert solve(max_iter).nit.max() == max_iter
        counts.append(len(seen.syncs))
    return (counts[1] - counts[0]) / (many - few)


def test_the_interior_point_syncs_at_most_five_times_an_iteration(standin, device):
    a, b, c = (torch.rand(100, *s).double().to(device) for s in [(10, 20), (10,), (20,)])
    with standin.watch() as seen:
        found = ext.linprog(-c, a, b + 1, method="interior-point")
    assert found.success.all()
    assert len(seen.syncs) <= 40 + 5 * int(found.nit.max())


def test_a_batch_of_fits_syncs_at_most_twice_an_iteration(standin, device):
    a = torch.logspace(0, 6, 20).to(device)
    assert syncs_an_iteration(standin, lambda limit: fit(a, max_iter=limit), 2, 6) <= 2


def test_a_batch_of_minimisations_syncs_at_most_twice_an_iteration(standin, device):
    def solve(limit):
        return ext.minimize(lambda x: x.cosh().sum(-1), starts, batched=True, max_iter=limit)

    starts = torch.linspace(9, 12, 20).view(10, 2).to(device)
    assert syncs_an_iteration(standin, solve, 2, 6) <= 2


def test_differentiable_fits_need_no_eigh_and_no_tall_svd_on_the_device(
    standin, device, monkeypatch
):
    """MPS may lack eigh, and CUDA takes one SVD at a time if a side is over 32."""
    eigh, svd = torch.linalg.eigh, torch.linalg.svd

    def on_the_host(function, error, least=1):
        def checked(matrix, **options):
            if not matrix.is_cpu and len(matrix) >= least:
                raise error
            return function(matrix, **options)

        return checked

    monkeypatch.setattr(torch.linalg, "eigh", on_the_host(eigh, NotImplementedError))
    monkeypatch.setattr(torch.linalg, "svd", on_the_host(svd, AssertionError, least=2))
    t = torch.linspace(0, 1, 40).to(device)
    a = torch.tensor([2.0, 3.0], device=device, requires_grad=True)

    def redundant(p, y):  # so that Cholesky's factorization will not do
        return (p[..., :1] + p[..., 1:]) * t.exp() - y

    fits = ext.least_squares(
        redundant, a.new_ones(2, 2), args=(a[:, None] ** 2 * t.exp(),), batched=True
    )
    assert fits.success.all()
    torch.testing.assert_close(torch.autograd.grad(fits.x.sum(), a)[0], 2 * a.detach())
