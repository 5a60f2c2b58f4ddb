"""Each test provokes torch itself, so that it fails when a release changes a message or a name."""

import inspect
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.autograd.function import once_differentiable
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

from torchopt_ext import torch_compat as compat


def leaf(*shape):
    return torch.ones(shape or (2,), requires_grad=True)


def raised_by(function):
    try:
        function()
    except Exception as error:
        return error
    raise AssertionError("torch no longer raises an error here")


def backward_twice():
    loss = leaf().sin().sum()
    loss.backward()
    loss.backward()


def backward_after_a_change():
    loss = (x := leaf()).sin().sum()
    x.detach().add_(1)
    loss.backward()


def exponential(rate):
    return torch.distributions.Exponential(torch.tensor(rate), validate_args=True)


ERRORS = [
    (compat.is_freed_graph, backward_twice),
    (compat.is_stale_graph, backward_after_a_change),
    (compat.is_out_of_memory, lambda: torch.empty(2**60, dtype=torch.uint8)),
    (compat.is_invalid_distribution, lambda: exponential(-1.0)),
    (compat.is_invalid_distribution, lambda: exponential(1.0).log_prob(torch.tensor(-1.0))),
    (compat.is_about_numpy, lambda: np.sin(leaf())),
    (compat.is_about_numpy, lambda: torch.sin(np.ones(2))),
    (compat.is_dtype_or_device_mismatch, lambda: torch.eye(2) @ torch.eye(2).double()),
    (compat.is_dtype_or_device_mismatch, lambda: torch.eye(2) + torch.eye(2, device="meta")),
]


@pytest.mark.parametrize(("recognises", "provoke"), ERRORS)
def test_an_error_is_recognised_and_taken_for_no_other(recognises, provoke):
    error = raised_by(provoke)
    assert recognises(error), error
    others = {compat.is_freed_graph, compat.is_stale_graph, compat.is_out_of_memory} - {recognises}
    assert not any(other(error) for other in (*others, compat.is_device_fault))


def test_a_device_fault_is_worded_as_in_torchs_headers():
    """A real fault needs a GPU, and would spoil it for the other tests."""
    assert not compat.is_device_fault(RuntimeError("no device is at fault"))
    sources = [*Path(torch.__file__).parent.glob("include/*/cuda/*Exception*.h")]
    wordings = re.findall(r'"(CUDA [^"]*: ?)"', "".join(path.read_text() for path in sources))
    assert any(compat.is_device_fault(RuntimeError(text)) for text in wordings)


PROVOKED_ONCE = """
import sys, warnings, torch
warnings.showwarning = lambda message, *_: print(repr(str(message)))
torch.ones(2, requires_grad=True).sum().backward(create_graph=True)
torch.eye(2).to_sparse_csr()
torch.vmap(lambda x: torch.histc(x, 2))(torch.eye(2))
"""


@pytest.mark.slow
def test_the_warnings_that_come_once_in_a_process():
    said = subprocess.run([sys.executable, "-c", PROVOKED_ONCE], capture_output=True, text=True)
    for pattern in (
        compat.CREATE_GRAPH_WARNING,
        compat.SPARSE_CSR_WARNING,
        compat.VMAP_FALLBACK_WARNING,
    ):
        assert any(re.match(pattern, line[1:]) for line in said.stdout.splitlines()), said


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.8", reason="it did not yet warn")
def test_the_warning_of_global_hooks():
    model = torch.compile(nn.Identity(), backend="eager")
    with (
        nn.modules.module.register_module_forward_pre_hook(lambda *_: None),
        torch.compiler.set_stance("force_eager"),
        warnings.catch_warnings(record=True) as said,
    ):
        warnings.simplefilter("always")
        model(leaf())
        with compat.ignoring(compat.GLOBAL_HOOKS_WARNING):
            model(leaf())
    assert len(said) == 1


@pytest.mark.skipif(torch.__version__ < "2.10", reason="the name was not yet deprecated")
def test_the_warning_of_leaf_spec():
    with pytest.warns(FutureWarning, match=compat.LEAF_SPEC_WARNING):
        torch.utils._pytree.LeafSpec()


def nodes_behind(tensor):
    found, waiting = [], [tensor.grad_fn]
    while waiting:
        found.append(node := waiting.pop())
        waiting += [parent for parent, _ in node.next_functions if parent is not None]
    return found


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.variable = x
        return 2 * x

    @staticmethod
    @once_differentiable
    def backward(ctx, grad):
        return 2 * grad


def test_only_the_node_of_a_leaf_gives_a_leaf():
    x = leaf()
    *inner, last = map(compat.leaf_of, nodes_behind(Once.apply(x).sin()))
    assert inner == [None, None] and last is x


def test_the_node_of_reentrant_checkpointing():
    result = checkpoint(torch.sin, leaf(), use_reentrant=True)
    node = result.grad_fn  # on older torch it lives only as long as its tensor
    assert node.name() == compat.REENTRANT_CHECKPOINT_NODE and compat.is_custom_node(node)


@pytest.mark.slow
def test_the_node_and_the_frame_of_compiled_code():
    result = torch.compile(lambda x: x.sin(), backend="aot_eager")(leaf())
    assert result.grad_fn.name() == compat.COMPILED_NODE and compat.is_custom_node(result.grad_fn)

    def is_compiled():
        return any(compat.is_compiler_frame(each.frame.f_code) for each in inspect.stack(0))

    with torch.compiler.set_stance("force_eager"):
        assert not is_compiled()
    compiled = torch.compile(is_compiled, backend="eager")
    with torch.compiler.set_stance("force_eager"):
        assert compiled()


def test_a_function_in_cpp_would_be_known_by_the_name_of_its_class():
    header = Path(torch.__file__).parent / "include/torch/csrc/autograd/custom_function.h"
    assert "struct CppNode : public Node" in header.read_text()


def test_torchs_own_nodes_are_not_custom_even_with_hooks_or_ddp(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    layer = nn.Linear(2, 2)
    layer.register_full_backward_hook(lambda *_: None)
    dist.init_process_group("gloo", (tmp_path / "store").as_uri(), rank=0, world_size=1)
    try:
        model = nn.parallel.DistributedDataParallel(layer, find_unused_parameters=True)
        nodes = nodes_behind(result := model(leaf()))
    finally:
        dist.destroy_process_group()
    assert sum(isinstance(node, torch.autograd.function.FunctionCtx) for node in nodes) == 3
    assert not any(map(compat.is_custom_node, nodes))
    result = Once.apply(result)
    assert compat.is_custom_node(result.grad_fn)


def test_the_node_that_once_differentiable_leaves():
    x = leaf()
    (barred,) = torch.autograd.grad(Once.apply(x), x, leaf(), create_graph=True)
    assert compat.is_error_node(barred.grad_fn) and not compat.is_error_node(x.sin().grad_fn)


def test_the_node_of_a_sum():
    x = leaf(1)
    (summed,) = torch.autograd.grad(x * torch.ones(3), x, leaf(3), create_graph=True)
    assert compat.is_sum_node(summed.grad_fn) and not compat.is_sum_node(x.mean().grad_fn)


def operations_of(function):
    seen = []

    class Spy(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen.append(func)
            return func(*args, **kwargs or {})

    with Spy():
        function()
    return seen


def test_operations_in_place():
    x = torch.ones(2)
    in_place = operations_of(lambda: (x.clamp_(0, 1), torch.relu_(x), x.clamp_min_(0), x.copy_(x)))
    assert list(map(compat.is_projection_in_place, in_place)) == [True] * 4
    assert not any(map(compat.is_projection_in_place, operations_of(lambda: x.clamp(0, 1) + 1)))


def test_the_version_rises_with_a_change_in_place_even_through_a_view():
    before = compat.version_of(x := torch.ones(2))
    assert compat.version_of(x) == before and (x + 1).any()
    x[:1].mul_(2)
    assert compat.version_of(x) > before


def test_fused_weight_norm():
    layer = nn.utils.parametrizations.weight_norm(nn.Linear(2, 2))
    assert sum(map(compat.is_fused_weight_norm, operations_of(lambda: layer.weight))) == 1
    assert compat.is_custom_node(layer.weight.grad_fn)


def test_a_grad_scaler_is_recognised_when_it_asks_about_unscaling():
    askers = []

    class Asked(torch.optim.SGD):
        @property
        def _step_supports_amp_scaling(self):
            askers.append(sys._getframe(1).f_code)
            return True

        def step(self):
            askers.append((float(self.grad_scale), float(self.found_inf)))

    x, scaler = leaf(), torch.amp.GradScaler("cpu", 8.0)
    scaler.scale(x.sum()).backward()
    scaler.step(Asked([x]))
    assert compat.is_grad_scaler_frame(askers[0]) and askers[1] == (8, 0)
    assert not compat.is_grad_scaler_frame(sys._getframe().f_code)


def test_max_norms_keep_a_nan():
    norms = compat.max_norms([torch.tensor([1.0, -3.0]), torch.tensor([torch.nan, 2.0])])
    assert norms[0] == 3 and norms[1].isnan()


def test_copy_each_follows_the_targets_strides():
    targets, sources = [torch.zeros(3, 2).T, torch.zeros(())], [torch.rand(2, 3), torch.rand(())]
    compat.copy_each(targets, sources)
    assert all(map(torch.equal, targets, sources))


@pytest.mark.parametrize("skip", [None, False, True])
def test_the_fused_kernel_gives_adams_direction(skip):
    total, grad, mean, square = given = torch.rand(4, 3, 5, dtype=torch.float64)
    expected = given.clone()
    if not skip:
        expected[2], expected[3] = 0.9 * mean + 0.1 * grad, 0.9 * square + 0.1 * grad**2
        expected[0] += expected[2] / 0.19 / ((expected[3] / 0.19).sqrt() + 0.01)
    flag = None if skip is None else torch.tensor(skip)
    compat.add_adam_direction(total, grad, mean, square, 0.9, 0.01, torch.tensor(2.0), flag)
    torch.testing.assert_close(given, expected)


def test_a_second_unscaling_is_recognised():
    scaler, optimizer = torch.GradScaler("cpu"), torch.optim.SGD([x := leaf()])
    scaler.scale(x.sum()).backward()
    scaler.unscale_(optimizer)
    assert compat.is_already_unscaled(raised_by(lambda: scaler.unscale_(optimizer)))


@pytest.mark.slow
def test_fabrics_wrapper_and_its_scaler():
    fabric, scaler = pytest.importorskip("lightning.fabric"), torch.GradScaler("cpu")
    plugin = fabric.plugins.MixedPrecision("16-mixed", "cpu", scaler)
    runner = fabric.Fabric(accelerator="cpu", devices=1, plugins=plugin)
    wrapper = runner.setup_optimizers(torch.optim.SGD([leaf()]))
    assert compat.is_fabric_wrapper(type(wrapper)) and not compat.is_fabric_wrapper(torch.optim.SGD)
    assert compat.scaler_of_fabric(wrapper) is scaler


def test_every_name_has_a_test():
    names = re.findall(r"^(?:def )?([a-zA-Z]\w+)(?:\(| =)", inspect.getsource(compat), re.MULTILINE)
    tests = Path(__file__).read_text()
    assert len(names) > 20 and [name for name in names if f"compat.{name}" not in tests] == []


def test_vmap_over_the_backward_pass_of_cdist_is_wrong():
    x = torch.zeros(1, 2, requires_grad=True)
    distances = torch.cdist(x, torch.randn(3, 2))

    def row(weights):
        return torch.autograd.grad(distances, x, weights, retain_graph=True)[0]

    units = torch.eye(3)[:, None]
    assert not torch.allclose(torch.vmap(row)(units), torch.stack([row(u) for u in units]))
    assert compat.is_wrong_under_vmap(distances.grad_fn)
