"""Runs the tests that take a device on the simulated one, in a process of their own."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.devices import simulated

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("widest", ["float64", "float32"])
def test_every_layer_works_on_a_second_device(widest):
    if reason := simulated.why_unavailable():
        pytest.skip(reason)
    command = [sys.executable, "-m", "pytest", "-q", "--simulate", widest, "tests/devices"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    assert re.search(r"\d+ passed", done.stdout)


@pytest.mark.simulated
def test_the_device_refuses_what_a_real_one_would(device, request):
    x = torch.ones(2, device=device)
    for mix in lambda: x + torch.ones(2), lambda: x.uniform_(generator=torch.Generator()):
        with pytest.raises(RuntimeError, match=r"(?i)cpu"):
            mix()
    assert (x + torch.tensor(1.0)).tolist() == [2, 2]
    if request.config.getoption("--simulate") == "float32":
        with pytest.raises(TypeError, match="no float64"):
            x.double()


@pytest.mark.simulated
def test_the_device_counts_what_would_make_the_host_wait(device):
    x = torch.ones(2, device=device)
    for read in x.tolist, x.cpu, x.nonzero, x.unique, lambda: bool(x[0]), lambda: x[x > 0]:
        with simulated.transfers() as counted:
            read()
        assert (counted.reads, counted.uploads) == (1, 0)
    with simulated.transfers() as counted:
        (x * x.new_tensor([1.0, 2.0])).sum()
    assert (counted.reads, counted.uploads) == (0, 1)
