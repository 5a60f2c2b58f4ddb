import gc
import os
from importlib import import_module
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from tests.optim.contract import table

ON_THE_CPU = {"test_distributed.py", "test_lightning.py"}  # these choose their own device

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

# The tests are small and run side by side; threads would only fight over the cores.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        default="cpu",
        choices=["cpu", "cuda", "mps", "standin"],
        help="where the contract suite and the tests with a `device` argument run",
    )


def pytest_configure(config):
    name = config.getoption("device")
    if name == "standin":
        import_module("tests.device.standin")
    table.DEVICE = torch.device(name)


def pytest_collection_modifyitems(config, items):
    """Off the CPU, keep only the tests that the device makes a difference to."""
    name = config.getoption("device")

    def is_affected(item):
        if item.path.parent.name == "device":
            return True
        if name == "mps":  # which has no float64
            return False
        in_contract = item.path.parent.name == "contract" and item.path.name not in ON_THE_CPU
        return in_contract or "device" in item.fixturenames

    if name != "cpu":
        items[:] = [i for i in items if is_affected(i) and not i.get_closest_marker("cpu_only")]


@pytest.fixture(autouse=True, scope="module")
def _spare_the_collector():
    """Or each collection, and each search of the live objects, would scan all that torch holds."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def device():
    return table.DEVICE


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("TORCHOPT_EXT_DATA")
    if not folder:
        pytest.skip("needs the reference data: set TORCHOPT_EXT_DATA to its folder")
    return Path(folder)
