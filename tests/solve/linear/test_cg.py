import math

import numpy as np
import pytest
import scipy.io
import scipy.sparse.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import grad, gradcheck, gradgradcheck

from torchopt_ext import Status, cg

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")

FORMS = {
    "dense": lambda a: a,
    "csr": lambda a: a.to_sparse_csr(),
    "coo": lambda a: a.to_sparse(),
    "function": lambda a: lambda v: a @ v,
}


@pytest.fixture(params=FORMS)
def form(request):
    return FORMS[request.param]


def spd(*shape, dtype=torch.float64):
    root = torch.randn(*shape, shape[-1], dtype=dtype)
    return root @ root.mT / shape[-1] + torch.eye(shape[-1], dtype=dtype)


def laplacian(n, dtype=torch.float64):
    difference = torch.eye(n + 1, dtype=dtype).diff()
    return difference.T @ difference


def relative_residual(a, x, b):
    return ((b - a @ x).norm() / b.norm()).item()


@pytest.mark.parametrize(
    ("batch", "rhs", "statuses"),
    [((), (6,), ()), ((), (6, 3), (3,)), ((), (2, 6, 3), (2, 3)), ((2,), (2, 6, 3), (2, 3))],
)
def test_matches_a_direct_solve(form, batch, rhs, statuses, device):
    if device.type == "standin" and getattr(form(torch.eye(1)), "layout", None) not in (
        None,
        torch.strided,
    ):
        pytest.skip("the stand-in device has no sparse tensors")
    a, b = spd(*batch, 6, dtype=torch.float32).to(device), torch.randn(rhs, device=device)
    operator = form(a)
    with torch.device("meta"):
        found = cg(operator, b)
    assert found.fun.shape == statuses and torch.as_tensor(found.success).all()
    torch.testing.assert_close(found.x, torch.linalg.solve(a, b))


def test_batches_of_vectors():
    a, b = spd(3, 3), torch.randn(3, 3, dtype=torch.float64)
    for operator in (a, a.to_sparse(), a.to_sparse_csr(), a.to_sparse_csc()):
        found = cg(operator, b, preconditioner="jacobi")
        torch.testing.assert_close(found.x, torch.linalg.solve(a, b))
    torch.testing.assert_close(cg(a, b[0]).x, torch.linalg.solve(a, b[0]))
    torch.testing.assert_close(cg(a[0], b, dim=-1).x, torch.linalg.solve(a[0], b.T).T)
    torch.testing.assert_close(cg(lambda v: v * b.exp(), b, dim=-1).x, b / b.exp())


def test_empty_batches(form):
    assert cg(form(spd(3)), torch.zeros(3, 0).double()).status.shape == (0,)
    assert cg(spd(0, 3), torch.zeros(0, 3)).x.shape == (0, 3)


def test_exact_within_n_iterations_of_one_product():
    products = []
    a, b = laplacian(20), torch.randn(20, dtype=torch.float64)
    found = cg(lambda v: products.append(v) or a @ v, b, rtol=1e-10)
    assert found.success and found.nit == 20 and found.nfev == len(products) == 21


def test_warm_start():
    a, b = laplacian(30), torch.randn(30, dtype=torch.float64)
    x0 = torch.linalg.solve(a, b)
    assert cg(a, b, x0=x0, rtol=1e-10).nit == 0
    far = torch.full_like(b, 1e12)
    torch.testing.assert_close(cg(a, b, x0=far).x, x0)
    assert (far == 1e12).all()


def test_preconditioners():
    scale = torch.logspace(0, 3, 30, dtype=torch.float64)
    a, b = spd(30) * scale * scale[:, None], torch.randn(30, dtype=torch.float64)
    plain = cg(a, b, rtol=1e-9)
    for choice in ("jacobi", lambda r: r / a.diagonal(), torch.diag(1 / a.diagonal())):
        found = cg(a.to_sparse_csr(), b, rtol=1e-9, preconditioner=choice)
        assert relative_residual(a, found.x, b) <= 1e-9 and found.nit < plain.nit / 3
    assert cg(a, b, preconditioner=lambda r: -r).status is Status.BREAKDOWN


@pytest.mark.parametrize(("dtype", "power"), [(torch.float32, 30), (torch.float64, 250)])
def test_bad_scales_zeros_and_nan(form, dtype, power):
    a, b = spd(8, dtype=dtype), torch.randn(8, dtype=dtype)
    scales = torch.tensor([10.0**-power, 1, 10.0**power, 0, math.nan], dtype=dtype)
    found = cg(form(a), b[:, None] * scales, x0=torch.zeros(8, 5, dtype=dtype))
    assert found.status.tolist() == [Status.CONVERGED] * 4 + [Status.NOT_FINITE]
    x = torch.linalg.solve(a, b)
    torch.testing.assert_close(found.x[:, :3] / scales[:3], x[:, None].expand(8, 3))
    assert not found.x[:, 3].any() and found.nit[3] == 0
    for scale in scales[:3]:
        torch.testing.assert_close(cg(form(a * scale), b).x * scale, x)


def test_success_rests_on_the_true_residual():
    a, b = laplacian(300, torch.float32), torch.rand(300)
    found = cg(a, b, rtol=1e-7)
    assert found.status is Status.PRECISION_LIMIT
    assert found.fun.item() == pytest.approx((b - a @ found.x).norm().item(), rel=0.2)
    assert cg(a, b).success
    short = cg(a, b, max_iter=5)
    assert short.status is Status.MAX_ITER and short.nit == 5


@pytest.mark.parametrize(
    "a", [[[1, 0], [0, -1]], [[-1, 0], [0, -2]], [[1, 5], [-5, 1]], [[0, 0], [0, 0]]]
)
def test_breakdown(a):
    found = cg(a, [1, 1], max_iter=30)
    assert found.status is Status.BREAKDOWN and found.x.isfinite().all()


def test_singular_matrices():
    a, b = laplacian(80), torch.randn(80, dtype=torch.float64)
    a[0, 0] = a[-1, -1] = 1
    assert not cg(a, b + 1, max_iter=200).success
    assert cg(a, b - b.mean()).success


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["1138_bus", "494_bus", "LFAT5", "bcsstk01", "bcsstk02", "bcsstk13", "nos4"]
)
def test_reference_matrices(reference_data, name):
    a = scipy.io.mmread(reference_data / f"spd/{name}.mtx")
    b = a @ np.ones(a.shape[0])
    found = cg(a, b, preconditioner="jacobi")
    assert found.success
    assert np.linalg.norm(b - a @ found.x.numpy()) <= 1e-11 * np.linalg.norm(b)


@given(st.integers(0, 10**6), st.integers(1, 20), st.integers(1, 4))
def test_iterates_agree_with_scipy(seed, n, count):
    torch.manual_seed(seed)
    a, b = spd(n), torch.randn(n, dtype=torch.float64)
    expected, _ = scipy.sparse.linalg.cg(a.numpy(), b.numpy(), rtol=1e-13, maxiter=count)
    np.testing.assert_allclose(cg(a, b, rtol=1e-13, max_iter=count).x, expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dense", "function"])
def test_first_and_second_derivatives(name):
    def solve(a, b):
        return cg(FORMS[name](a), b).x

    inputs = spd(3).requires_grad_(), torch.randn(3, 2, dtype=torch.float64, requires_grad=True)
    assert gradcheck(solve, inputs) and gradgradcheck(solve, inputs, fast_mode=True)
    assert gradcheck(solve, inputs, check_forward_ad=True, check_backward_ad=False, fast_mode=True)


@pytest.mark.parametrize("name", ["csr", "coo"])
def test_gradient_of_a_sparse_matrix_keeps_its_pattern(name):
    dense, b = laplacian(5).requires_grad_(), torch.randn(5, dtype=torch.float64)
    (expected,) = grad(torch.linalg.solve(dense, b).square().sum(), dense)
    a = FORMS[name](dense.detach()).requires_grad_()
    cg(a, b).x.square().sum().backward()
    assert a.grad.layout == a.layout
    torch.testing.assert_close(a.grad.to_dense(), expected * (dense != 0))


def test_derivatives_of_sparse_values():
    pattern = laplacian(3).to_sparse()

    def solve(values, b):
        return cg(torch.sparse_coo_tensor(pattern.indices(), values, (3, 3)), b).x

    inputs = pattern.values().clone().requires_grad_(), torch.randn(3).double().requires_grad_()
    assert gradcheck(solve, inputs)
    assert gradgradcheck(lambda b: solve(pattern.values(), b) ** 2, inputs[1], fast_mode=True)


def test_gradient_of_a_function_that_is_not_quite_symmetric():
    a = torch.tensor([[3, 1.01], [1, 2]], dtype=torch.float64, requires_grad=True)
    b = torch.tensor([2, 3], dtype=torch.float64)
    expected = grad(torch.linalg.solve(a, b).sum(), a)
    torch.testing.assert_close(grad(cg(lambda v: a @ v, b).x.sum(), a), expected)


def test_backward_costs_one_solve():
    products = []
    a, b = laplacian(20), torch.randn(20, dtype=torch.float64, requires_grad=True)
    x = cg(lambda v: products.append(v) or a @ v, b, rtol=1e-10).x
    products.clear()
    x.square().sum().backward()
    assert len(products) <= 23


def test_a_function_that_changes_before_backward():
    b, scale = torch.ones(2, requires_grad=True), torch.tensor(2.0)
    x = cg(lambda v: scale * v, b).x
    scale = torch.tensor(5.0)
    assert grad(x.sum(), b)[0].tolist() == [0.5, 0.5]


def test_a_function_beyond_autograd_gives_the_gradient_of_b():
    a, b = spd(4), torch.randn(4, dtype=torch.float64, requires_grad=True)
    for product in (lambda v: a.numpy() @ v.numpy(), lambda v: a @ v.detach()):
        torch.testing.assert_close(grad(cg(product, b).x.sum(), b)[0], a.inverse().sum(0))


def test_torch_func_and_autocast():
    a, b = spd(4, dtype=torch.float32), torch.randn(4)
    torch.testing.assert_close(torch.func.jacrev(lambda b: cg(a, b).x)(b), a.inverse())
    with torch.autocast("cpu"):
        found = cg(a, b)
    torch.testing.assert_close(found.x, torch.linalg.solve(a, b))


def test_a_failed_system_leaks_no_nan():
    a, b = spd(3, 4), torch.randn(4, dtype=torch.float64, requires_grad=True)
    a[1, 0, 0], a[2] = math.nan, -a[2]
    a.requires_grad_()
    found = cg(a, b)
    assert found.status.tolist() == [Status.CONVERGED, Status.NOT_FINITE, Status.BREAKDOWN]
    expected = grad(torch.linalg.solve(a[0], b).sum(), (a, b))
    torch.testing.assert_close(grad(found.x.sum(), (a, b)), expected)


def test_an_unconverged_backward_solve_warns():
    a, b = laplacian(20), torch.zeros(20, dtype=torch.float64, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="backward solve"):
        cg(a, b, max_iter=2).x.sum().backward()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_modes_without_gradients(form, mode):
    a, b = spd(4), torch.randn(4, dtype=torch.float64, requires_grad=True)
    with mode():
        found = cg(form(a), b)
    assert found.success and not found.x.requires_grad


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": torch.ones(3, 2)}, "square"),
        ({"b": torch.ones(2, 3)}, "dim=-1"),
        ({"b": 1.0}, "vector"),
        ({"x0": torch.ones(2, 3)}, "x0"),
        ({"dim": -2}, "dim"),
        ({"rtol": -1}, "rtol"),
        ({"preconditioner": "ilu"}, "jacobi"),
        ({"preconditioner": torch.eye(2)}, "3 unknowns"),
        ({"A": lambda v: v, "preconditioner": "jacobi"}, "needs a matrix"),
        ({"A": lambda v: v[:2]}, "returned shape"),
    ],
)
def test_malformed_calls(change, words):
    with pytest.raises(ValueError, match=words):
        cg(**{"A": torch.eye(3), "b": torch.ones(3), **change})
