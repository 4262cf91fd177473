import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.devices import simulated

ROOT = Path(__file__).parent.parent

# The problems are small: threads only add noise, and the suite runs in several processes.
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption(
        "--simulate",
        choices=["float64", "float32"],
        help="run the tests that take a device on a simulated one, whose widest dtype is this",
    )


def pytest_configure(config):
    if widest := config.getoption("--simulate"):
        if reason := simulated.why_unavailable():
            raise pytest.UsageError(reason)
        simulated.load(config.cache.mkdir("simulated"), float64=widest == "float64")
        # The CPU's kernel for mse_loss does this to the output that it is handed.
        config.addinivalue_line("filterwarnings", "ignore:An output with one or more elements")


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        names = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
        names = [simulated.NAME] if metafunc.config.getoption("--simulate") else names
        metafunc.parametrize("device", [torch.device(name) for name in names], ids=str)


def pytest_collection_modifyitems(config, items):
    """A simulation runs the tests that take a device. Some have no meaning without it."""
    if config.getoption("--simulate"):
        kept = [item for item in items if "device" in item.fixturenames]
        for item in kept:
            if lacks := simulated.LACKS.get(item.originalname):
                item.add_marker(pytest.mark.skip(f"the simulated device has no {lacks}"))
    else:
        kept = [item for item in items if not item.get_closest_marker("simulated")]
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def run_python(tmp_path):
    """Run Python with some arguments in an empty directory, and return what it printed."""

    def run(*arguments):
        settings = {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1"}
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=tmp_path,
            env=os.environ | settings,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run
