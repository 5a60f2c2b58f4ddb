"""SingleBetaAdam against torch's AdamW, and what it shares with PolyakAdam."""

import copy
import io
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.optim.lr_scheduler import LambdaLR, OneCycleLR
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchopt_ext import PolyakAdam, SingleBetaAdam, Status

both = pytest.mark.parametrize("cls", [SingleBetaAdam, PolyakAdam])


def bowl(x):
    return (x - 0.25).abs().square().sum()


def descend(optimizer, x, steps):
    for _ in range(steps):
        optimizer.step(lambda: bowl(x))


def snapshot(optimizer):
    params = [param for group in optimizer.param_groups for param in group["params"]]
    return copy.deepcopy([params, optimizer.state_dict()["state"]])


def assert_same(ours, theirs):
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


@given(
    beta=st.floats(0, 0.999),
    lr=st.floats(0, 1),
    weight_decay=st.floats(0, 0.5),
    maximize=st.booleans(),
    dtype=st.sampled_from([torch.float64, torch.complex128]),
)
def test_equals_adamw_with_equal_betas(beta, lr, weight_decay, maximize, dtype):
    x = torch.randn(5, 7, dtype=dtype, requires_grad=True)
    twin = x.detach().clone().requires_grad_()
    options = {"lr": lr, "weight_decay": weight_decay, "maximize": maximize}
    ours = SingleBetaAdam([x], beta=beta, **options)
    theirs = torch.optim.AdamW([twin], betas=(beta, beta), **options)
    for _ in range(5):
        x.grad = twin.grad = torch.randn_like(x)
        ours.step()
        theirs.step()
    torch.testing.assert_close(x, twin, rtol=1e-9, atol=1e-9)


def test_without_bias_correction_it_is_the_plain_formula(device):
    x = torch.randn(9, device=device, requires_grad=True)
    optimizer = SingleBetaAdam([x], lr=0.1, beta=0.8, bias_correction=False)
    expected, m, v = x.detach().clone(), 0, 0
    for _ in range(4):
        x.grad = g = torch.randn_like(x)
        optimizer.step()
        m, v = 0.8 * m + 0.2 * g, 0.8 * v + 0.2 * g**2
        expected -= 0.1 * m / (v.sqrt() + 1e-8)
    torch.testing.assert_close(x.detach(), expected)


def test_one_cycle_cycles_beta():
    x, twin = (torch.ones(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    ours, theirs = SingleBetaAdam([x]), torch.optim.Adam([twin])
    schedules = [OneCycleLR(optimizer, 0.1, total_steps=10) for optimizer in (ours, theirs)]
    for _ in range(9):
        group = theirs.param_groups[0]
        group["betas"] = (group["betas"][0],) * 2
        x.grad = twin.grad = torch.randn_like(x)
        for stepper in (ours, theirs, *schedules):
            stepper.step()
    torch.testing.assert_close(x, twin)


def test_a_warm_up_from_zero_counts_its_first_gradient():
    x, twin = (torch.ones(3, requires_grad=True) for _ in range(2))
    pair = SingleBetaAdam([x], 0.1), torch.optim.Adam([twin], 0.1, betas=(0.95, 0.95))
    schedules = [LambdaLR(optimizer, lambda step: step / 4) for optimizer in pair]
    for _ in range(4):
        x.grad = twin.grad = torch.randn_like(x)
        for stepper in (*pair, *schedules):
            stepper.step()
    torch.testing.assert_close(x, twin)


def test_float16_survives_a_zero_and_a_tiny_gradient(device):
    x = torch.ones(2, dtype=torch.float16, device=device, requires_grad=True)
    x.grad = torch.tensor([0, 1e-4]).to(x)
    SingleBetaAdam([x], lr=0.01).step()
    assert x.tolist() == pytest.approx([1, 0.99], abs=5e-4)


def test_bfloat16_adds_up_updates_below_its_precision(device):
    x = torch.ones(1, dtype=torch.bfloat16, device=device, requires_grad=True)
    x.grad = torch.ones_like(x)
    optimizer = SingleBetaAdam([x], lr=1e-3)
    for _ in range(100):
        optimizer.step()
    assert x.item() == pytest.approx(0.9, abs=2e-3)

    x.detach().fill_(0.5)  # as when weights are loaded or clipped
    optimizer.step()
    assert x.item() == pytest.approx(0.5, abs=5e-3)


@both
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_follows_float32(cls, dtype):
    x = torch.ones(3000, dtype=dtype, requires_grad=True)
    twin = torch.ones(3000, requires_grad=True)
    optimizers = cls([x]), cls([twin])
    for step in range(20):
        x.grad = 300 * torch.randn_like(x)  # its squares and its sum overflow float16
        twin.grad = x.grad.float()
        for optimizer in optimizers:
            optimizer.step(loss=1e4 / (1 + step))
    assert not torch.equal(x, torch.ones_like(x))
    assert_same(x, twin.to(dtype))


LAYOUTS = {
    "contiguous": lambda x: x.clone(),
    "channels last": lambda x: x.contiguous(memory_format=torch.channels_last),
    "transposed": lambda x: x.mT.contiguous().mT,
    "with gaps": lambda x: x.repeat_interleave(2, dim=-1)[..., ::2],
}


@both
@pytest.mark.parametrize("weight_layout", LAYOUTS)
@pytest.mark.parametrize("grad_layout", LAYOUTS)
def test_layout_changes_nothing(cls, weight_layout, grad_layout):
    twin = torch.randn(2, 3, 4, 5, requires_grad=True)
    x = LAYOUTS[weight_layout](twin.detach()).requires_grad_()
    optimizers = cls([x], 0.1), cls([twin], 0.1)
    for step in range(3):
        twin.grad = torch.randn_like(twin)
        x.grad = LAYOUTS[grad_layout](twin.grad)
        for optimizer in optimizers:
            optimizer.step(loss=9.0 - step)
    torch.testing.assert_close(x, twin)


@both
@pytest.mark.parametrize("style", ["backward", "in place", "by hand", "loss only", "spent", "none"])
def test_every_way_to_call_step_agrees(cls, style):
    x, twin = (torch.tensor([1.0, -2.0], requires_grad=True) for _ in range(2))
    optimizer, reference = cls([x]), cls([twin])

    def closure():
        if style in ("backward", "in place", "spent", "none"):
            optimizer.zero_grad(set_to_none=style != "in place")
            (loss := bowl(x)).backward()
        elif style == "by hand":
            (x.grad,) = torch.autograd.grad(loss := bowl(x), x)
        else:
            loss = bowl(x)
        return loss

    for _ in range(4):
        twin.grad = 2 * (twin.detach() - 0.25)
        expected = reference.step(loss=bowl(twin))
        if style == "spent":
            returned = optimizer.step(lambda loss=closure(): loss)  # noqa: B008
        elif style == "none":  # as in Lightning's manual optimization
            returned = optimizer.step(lambda: None, loss=closure())
        else:
            returned = optimizer.step(closure)
        torch.testing.assert_close([returned, x], [expected, twin])


@both
def test_a_skipped_batch_moves_nothing(cls):
    x = torch.ones(2, requires_grad=True)
    optimizer = cls([x])
    descend(optimizer, x, 2)
    before = snapshot(optimizer)
    assert optimizer.step(optimizer.zero_grad) is None
    assert optimizer.report.status is Status.SKIPPED
    assert_same(snapshot(optimizer), before)


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.complex64])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("where", ["loss", "gradient"])
def test_a_value_that_is_not_finite_cancels_the_whole_step(cls, dtype, bad, where):
    x, y = (torch.randn(40, dtype=dtype, requires_grad=True) for _ in range(2))
    optimizer = cls([{"params": [x]}, {"params": [y]}], weight_decay=0.1)
    for _ in range(3):
        optimizer.step(lambda: bowl(x) + bowl(y))
    assert optimizer.report.status is Status.RUNNING
    before = snapshot(optimizer)
    if where == "gradient":
        y.grad[17] = bad
    optimizer.step(loss=bad if where == "loss" else 1.0)
    assert_same(snapshot(optimizer), before)
    assert (optimizer.report.status, optimizer.report.step_size) == (Status.NOT_FINITE, 0)


@pytest.mark.parametrize(
    ("check", "loss", "guarded"), [(None, None, False), (True, None, True), (False, 1.0, False)]
)
def test_check_gradients(check, loss, guarded):
    x = torch.ones(2, requires_grad=True)
    x.grad = torch.tensor([1, torch.nan])
    SingleBetaAdam([x], check_gradients=check).step(loss=loss)
    assert (x.tolist() == [1, 1]) == guarded


def test_report_gives_the_max_norm():
    x = torch.tensor([1.0, -2.0], requires_grad=True)
    optimizer = SingleBetaAdam([x], lr=0.5)
    descend(optimizer, x, 1)
    report = optimizer.report
    assert (report.loss, report.grad_norm, report.step_size) == (5.625, 4.5, 0.5)


@both
def test_sparse_gradients_are_refused_before_anything_moves(cls):
    dense, table = torch.ones(2, requires_grad=True), nn.Embedding(4, 2, sparse=True)
    optimizer = cls([{"params": [dense]}, {"params": table.parameters()}])
    with pytest.raises(ValueError, match="sparse"):
        optimizer.step(lambda: (dense * table(torch.tensor([1]))).sum())
    assert dense.tolist() == [1, 1] and not optimizer.state


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("way", ["state_dict", "deepcopy"])
def test_resume_is_exact(cls, dtype, way):
    x = torch.randn(30, dtype=dtype, requires_grad=True)
    optimizer = cls([x])
    descend(optimizer, x, 5)
    twin, resumed = copy.deepcopy((x, optimizer))
    if way == "state_dict":
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        resumed = cls([twin])
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    descend(optimizer, x, 5)
    descend(resumed, twin, 5)
    assert_same(snapshot(resumed), snapshot(optimizer))


@both
def test_distributed_checkpoint_neither_disturbs_nor_loses_a_run(cls):
    def run(model, optimizer):
        descend(optimizer, model.weight, 3)  # the bias is unused

    models = [nn.Linear(3, 2)]
    models += [copy.deepcopy(models[0]) for _ in range(2)]
    plain, primed, resumed = ((model, cls(model.parameters())) for model in models)
    get_state_dict(*primed)
    run(*plain)
    run(*primed)
    assert_same(snapshot(primed[1]), snapshot(plain[1]))

    weights, state = get_state_dict(*primed)
    set_state_dict(*resumed, model_state_dict=weights, optim_state_dict=state)
    run(*plain)
    run(*resumed)
    assert_same(snapshot(resumed[1]), snapshot(plain[1]))


@both
def test_state_of_another_shape_is_refused(cls):
    x, y = torch.ones(1, requires_grad=True), torch.ones(3, requires_grad=True)
    source, target = cls([x]), cls([y])
    descend(source, x, 1)
    descend(target, y, 2)
    before = snapshot(target)
    with pytest.raises(ValueError, match="shape"):
        target.load_state_dict(source.state_dict())
    assert_same(snapshot(target), before)


@both
def test_a_step_count_saved_as_a_number_loads(cls):
    x = torch.ones(3, requires_grad=True)
    source, target = cls([x]), cls([x])
    descend(source, x, 2)
    saved = copy.deepcopy(source.state_dict())
    saved["state"][0]["step"] = 2
    target.load_state_dict(saved)
    assert_same(snapshot(target), snapshot(source))


@both
@pytest.mark.parametrize("shape", [(), (1,), (1, 1)])
def test_a_tensor_lr_equals_a_number(cls, shape, device):
    x, twin = (torch.ones(3, device=device, requires_grad=True) for _ in range(2))
    descend(cls([x], torch.full(shape, 0.5)), x, 3)
    descend(cls([twin], 0.5), twin, 3)
    torch.testing.assert_close(x, twin)


@both
def test_with_all_parameters_frozen_a_step_only_calls_the_closure(cls):
    x, other = torch.ones(2), torch.ones(2, requires_grad=True)
    optimizer = cls([x], weight_decay=0.1)
    assert optimizer.step(lambda: x @ other) == 2
    assert (x.tolist(), other.grad, optimizer.report.status) == ([1, 1], None, Status.SKIPPED)


@both
def test_a_copy_keeps_the_report_of_a_cancelled_step(cls):
    x = torch.ones(2, requires_grad=True)
    optimizer = cls([x])
    optimizer.step(lambda: torch.nan * bowl(x))
    assert copy.deepcopy(optimizer).report.status is Status.NOT_FINITE


def test_half_precision_parameters_of_many_sizes_are_all_updated(device, monkeypatch):
    monkeypatch.setattr("torchopt_ext.optim.packing._PACKED_TOGETHER", 10)
    params = [torch.ones(n, dtype=torch.bfloat16, device=device) for n in (12, 4, 6, 1, 30, 2)]
    for param in params:
        param.grad = torch.ones_like(param)
    SingleBetaAdam(params, lr=0.25).step()
    assert torch.cat(params).tolist() == [0.75] * 55


class Graph(TorchDispatchMode):
    """Like a CUDA graph, it replays operations on the memory that it recorded, with no Python."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if func.namespace == "aten" and not func.is_view:
            self.calls.append((partial(func, *args, **kwargs or {}), result))
        return result

    @torch.no_grad()
    def replay(self):
        for call, result in self.calls:
            for recorded, new in zip(tree_leaves(result), tree_leaves(call()), strict=True):
                if torch.is_tensor(recorded):
                    recorded.copy_(new)


@both
def test_a_captured_step_goes_on_when_replayed(cls):
    def step(optimizer, x):
        with torch.no_grad():
            x.grad = 2 * (x - 0.25)
            optimizer.step(loss=bowl(x))

    x, twin = (torch.tensor([1.0, -2.0], requires_grad=True) for _ in range(2))
    captured, eager = cls([x]), cls([twin])
    step(captured, x)
    with Graph() as graph:
        step(captured, x)
    for _ in range(8):
        graph.replay()
    for _ in range(10):
        step(eager, twin)
    assert_same(snapshot(captured), snapshot(eager))
    assert captured.report.status is Status.RUNNING
    x.detach().fill_(torch.nan)
    graph.replay()
    assert captured.report.status is Status.NOT_FINITE


class NoSync(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert func is not torch.ops.aten._local_scalar_dense.default
        return func(*args, **kwargs or {})


@pytest.mark.slow
@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("bias_correction", [True, False])
def test_no_sync_and_no_tensor_on_the_default_device(cls, dtype, bias_correction, device):
    x = torch.ones(4, dtype=dtype, device=device, requires_grad=True)
    optimizer = cls([x], 0.1, bias_correction=bias_correction)
    with torch.device("meta"), NoSync():
        descend(optimizer, x, 20)
        optimizer.step(loss=1.0)
    assert x.max() < 1


@both
def test_float32_state_is_two_tensors_a_parameter(cls):
    x = torch.ones(4, requires_grad=True)
    optimizer = cls([x])
    descend(optimizer, x, 2)
    assert [name for name, t in optimizer.state[x].items() if t.ndim] == ["exp_avg", "exp_avg_sq"]


@both
@pytest.mark.parametrize("bad", [{"beta": 1}, {"eps": 0}, {"lr": -1}, {"betas": (0.9, 0.99)}])
def test_bad_options_are_named(cls, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        cls([{"params": [torch.ones(1, requires_grad=True)], **bad}])
