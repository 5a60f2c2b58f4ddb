"""A step leaves every global setting as it found it."""

import contextlib
import gc
import random
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from tests.optim.contract.table import TABLE, batch, error, network, ordinary
from torchopt_ext.optim.closure.runner import without_cudnn

pytestmark = [pytest.mark.cpu_only, pytest.mark.filterwarnings("ignore:torch.is_.* deprecated")]


def settings():
    """Whatever torch lets us read without arguments, and the process's other shared state."""
    found = {}
    for name in dir(torch._C):
        if name.startswith(("_get_", "is_", "get_")) and any(word in name for word in SETTINGS):
            with contextlib.suppress(TypeError, RuntimeError):
                found[name] = getattr(torch._C, name)()
    for backend in (torch.backends, torch.backends.cudnn, torch.backends.cuda.matmul):
        for holder in (backend, getattr(backend, "conv", None), getattr(backend, "rnn", None)):
            found[id(backend), type(holder), len(found)] = getattr(holder, "fp32_precision", None)
    hooks = vars(nn.modules.module)
    return found | {
        "validation": torch.distributions.Distribution._validate_args,
        "stance": torch._dynamo.eval_frame._stance,
        "compiler": torch._dynamo.config.get_config_copy(),
        "modes": torch._C._len_torch_function_stack(),
        "hooks": {k: len(v) for k, v in hooks.items() if k.startswith("_global_") and v},
        "methods": (torch.Tensor.backward, torch.autograd.backward, torch.optim.Adam.step),
        "autocast": (torch.is_autocast_enabled("cpu"), torch.get_autocast_dtype("cpu")),
        "generators": (torch.get_rng_state().tolist(), random.getstate()),
        "numpy": (np.random.get_state()[1].tolist(), np.geterr()),
        "python": (list(warnings.filters), gc.isenabled(), sys.getrecursionlimit()),
    }


SETTINGS = ["enabled", "allow_", "deterministic", "benchmark", "sdp", "precision", "default_d"]
SETTINGS += ["num_threads", "warnAlways"]


def changes(before):
    return {name: (before[name], now) for name, now in settings().items() if now != before[name]}


def assert_steps_change_nothing():
    def interrupted():
        raise KeyboardInterrupt

    for row in TABLE:
        body, memory, (x, y) = network(nn.BatchNorm1d(5)), nn.GRU(3, 3).double(), batch()
        optimizer = row([*body.parameters(), *memory.parameters()])

        def loss(body=body, memory=memory, x=x, y=y):
            return error(body, memory(x)[0], y)

        before = settings()
        with pytest.raises(KeyboardInterrupt):
            optimizer.step(interrupted)
        for _ in range(2):
            optimizer.step(ordinary(optimizer, loss))
        assert not changes(before), row.name


def test_the_comparison_notices_a_changed_flag():
    torch.optim.SGD(network().parameters())  # imports the compiler, as any optimizer does
    before = settings()
    with torch.backends.cudnn.flags(enabled=True, benchmark=True):
        assert list(changes(before)) == ["_get_cudnn_benchmark"]


@pytest.mark.slow
def test_settings_other_than_the_defaults_are_kept():
    with (
        torch.backends.cudnn.flags(enabled=True, benchmark=True, deterministic=True),
        nn.attention.sdpa_kernel(nn.attention.SDPBackend.FLASH_ATTENTION),
        torch.compiler.set_stance("eager_on_recompile"),
        torch.autocast("cpu", torch.float16),
        torch.no_grad(),
    ):
        assert_steps_change_nothing()


def test_cudnn_is_turned_off_alone_and_on_again():
    with torch.backends.cudnn.flags(enabled=True, benchmark=True, allow_tf32=False):
        before = settings()
        with without_cudnn():
            assert changes(before) == {"_get_cudnn_enabled": (True, False)}
        assert not changes(before)


@pytest.mark.slow
def test_the_first_steps_of_a_process_change_nothing_and_assign_no_flag():
    """Some changes happen once a process, such as `torch.compile`'s to `torch.distributions`."""
    code = f"""
import torch
from {__name__} import assert_steps_change_nothing, without_cudnn
torch.backends.disable_global_flags()
assert_steps_change_nothing()
with without_cudnn():
    assert not torch.backends.cudnn.enabled
torch.distributions.Normal(0.0, -1.0)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ValueError: Expected parameter scale" in done.stderr, done.stderr
