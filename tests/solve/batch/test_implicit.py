import math

import pytest
import torch
from torch.autograd import grad, gradcheck, gradgradcheck

import torchopt_ext as ext


def leaf(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def check_two_orders(f, inputs):
    return all(check(f, inputs, fast_mode=True) for check in (gradcheck, gradgradcheck))


def root(x, c, w):
    return (w * x).exp() + x - c


def valley(x, c, w):
    return (w * x).exp() / w + x * x / 2 - c * x


def system(f, args):
    return ext.newton_system(lambda x, c: f(x[..., 0], c)[..., None], [0.5], args=args)


SOLVERS = {
    "find_root": (root, lambda f, args: ext.find_root(f, -1, 3, args=args)),
    "newton_root": (root, lambda f, args: ext.newton_root(f, 1, args=args)),
    "newton_system": (root, system),
    "find_minimum": (valley, lambda f, args: ext.find_minimum(f, -1, 3, args=args)),
}


@pytest.fixture(params=SOLVERS)
def solve(request):
    """Solves with c in args and w in a closure."""
    g, solver = SOLVERS[request.param]
    return lambda c, w: solver(lambda x, c: g(x, c, w), (c,))


@pytest.mark.slow
def test_first_and_second_derivatives(solve):
    def answer(c, w):
        found = solve(c, w)
        return found.x, found.fun

    inputs = leaf([2.0, 3.0]), leaf(0.7)
    assert check_two_orders(answer, inputs)


def test_bisect_and_golden_section_have_the_same_derivatives():
    c = leaf(2.0)
    for x in (
        ext.bisect(lambda x: x**3 - c, 0, 2).x,
        ext.golden_section(lambda x: x**4 / 4 - c * x, 0, 2).x,
    ):
        (first,) = grad(x, c, create_graph=True)
        assert first.item() == pytest.approx(2 ** (-2 / 3) / 3, rel=1e-13)
        assert grad(first, c)[0].item() == pytest.approx(-2 / 9 * 2 ** (-5 / 3), rel=1e-13)


def test_coupled_system():
    def answer(w, b):
        return ext.newton_system(lambda x: x - torch.tanh(x @ w + b), [0, 0]).x

    inputs = leaf([[0.1, 0.5], [-0.3, 0.2]]), leaf([[1.0, -0.5], [0.2, 0.3]])
    assert check_two_orders(answer, inputs)


def test_a_third_derivative_is_refused():
    c = leaf(2.0)
    (first,) = grad(ext.find_root(lambda x: x**3 - c, 0, 2).x, c, create_graph=True)
    (second,) = grad(first, c, create_graph=True)
    with pytest.raises(RuntimeError, match="first and second"):
        grad(second, c)


def test_forward_mode_and_torch_func():
    def cube_root(c):
        return ext.find_root(lambda x: x**3 - c, 0, 9).x

    c = leaf([8.0, 27.0])
    assert gradcheck(cube_root, c, check_forward_ad=True, check_backward_ad=False)
    expected = torch.diag(c.detach() ** (-2 / 3) / 3)
    torch.testing.assert_close(torch.func.jacrev(cube_root)(c), expected)


@pytest.mark.parametrize(
    ("in_closure", "bad"), [(False, math.nan), (True, math.nan), (True, math.inf)]
)
@pytest.mark.parametrize("name", SOLVERS)
def test_a_failed_element_leaks_no_nan(name, in_closure, bad):
    g, solver = SOLVERS[name]

    def gradients(data):
        c, w = leaf(data), leaf(0.7)
        if in_closure:
            found = solver(lambda x, _: g(x, c * w, w), (torch.ones_like(c),))
        else:
            found = solver(lambda x, c: g(x, c * w, w), (c,))
        loss = (found.x.square() + found.fun)[found.success].sum()
        dc, dw = grad(loss, (c, w), create_graph=True)
        return dc.tolist(), [dw.item(), grad(dw, w)[0].item()]

    (dc, dw), (clean_dc, clean_dw) = gradients([2.0, bad, 3.0]), gradients([2.0, 3.0])
    assert dc == pytest.approx([clean_dc[0], 0, clean_dc[1]]) and dw == pytest.approx(clean_dw)


def test_a_multiple_root_leaks_no_nan():
    c, w = leaf([0.0, 8.0]), leaf(1.0)
    ext.find_root(lambda x, c: w * x**3 - c, -4, 4, args=(c,)).x.sum().backward()
    assert c.grad.tolist() == pytest.approx([0, 1 / 12]) and w.grad.item() == pytest.approx(-2 / 3)


def test_backward_works_when_everything_failed(solve):
    c, w = leaf([math.nan]), leaf(0.7)
    found = solve(c, w)
    assert [g.item() for g in grad(found.x[found.success].sum(), (c, w))] == [0, 0]


def test_module_weights():
    net = torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    y = torch.tensor([0.3, -0.4])

    def f(x, y):
        return x + 0.3 * net(x[..., None])[..., 0] - y

    found = ext.find_root(f, -9, 9, args=(y,))
    assert all(p.grad is None for p in net.parameters())
    unrolled = y
    for _ in range(40):
        unrolled = unrolled - f(unrolled, y)
    weights = list(net.parameters())
    torch.testing.assert_close(grad(found.x.sum(), weights), grad(unrolled.sum(), weights))


def test_the_graph_does_not_grow_with_iterations():
    def nodes(found):
        seen, todo = set(), [found.x.grad_fn]
        while todo:
            if (node := todo.pop()) and node not in seen:
                seen.add(node)
                todo += [parent for parent, _ in node.next_functions]
        return len(seen)

    c = leaf(2.0)
    few, many = (ext.bisect(lambda x: x**3 - c, 0, 2, atol=atol) for atol in (0.1, None))
    assert many.nit > 5 * few.nit and nodes(many) == nodes(few)


@pytest.mark.slow
def test_minimum_on_a_bound():
    def answer(c, a, b):
        found = ext.find_minimum(lambda x: (x - c) ** 2 + x.sin(), a, b)
        return found.x, found.fun

    inputs = leaf([5.0, -5.0, 1.0]), leaf(0.1), leaf(1.0)
    assert check_two_orders(answer, inputs)
    c = leaf(5.0)
    found = ext.find_minimum(lambda x: (x - c) ** 2, 0, 1)
    assert grad(found.x, c, retain_graph=True)[0] == 0 and grad(found.fun, c)[0] == 8


def test_minimum_at_a_kink():
    c = leaf([0.5, 3.0])
    shrunk = ext.find_minimum(lambda x: (x - c) ** 2 / 2 + x.abs(), -9, 9)
    assert shrunk.x.tolist() == [0, 2]
    assert grad(shrunk.x.sum(), c)[0].tolist() == pytest.approx([0, 1], abs=1e-9)
    found = ext.find_minimum(lambda x: (x - c).abs() + x / 2, -9, 9)
    assert grad(found.x.sum(), c, retain_graph=True)[0].tolist() == pytest.approx([1, 1])
    assert grad(found.fun.sum(), c)[0].tolist() == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_systems_double_root_has_no_gradient_and_its_neighbour_has(dtype):
    def f(x, a):
        return [x.square().sum(-1) - a, x.prod(-1) - 1]

    a = torch.tensor([2, 2.01], dtype=dtype, requires_grad=True)
    found = ext.newton_system(f, [2, 0.3], args=(a,))
    assert found.success.all()
    # x = (sqrt(a + 2) + sqrt(a - 2)) / 2
    slope = (4.01**-0.5 + 0.01**-0.5) / 4
    assert grad(found.x[:, 0].sum(), a)[0].tolist() == pytest.approx([0, slope], rel=1e-3)
