"""Builds and loads ``simulated.cpp``, which adds the device "simulated" to this process for good.

That must come before the first backward pass, and changes what torch takes for the accelerator.
So the tests that use it have a process of their own: ``pytest --simulate``.
"""

import contextlib
import ctypes
import hashlib
import os
import shutil
import subprocess
import sys
import types
from pathlib import Path

import torch

NAME = "simulated"
SOURCE = Path(__file__).with_suffix(".cpp")
COMPILER = os.environ.get("CXX", "c++")
#: The tests that need what the device lacks.
LACKS = {
    "test_what_autocast_has_narrowed_is_widened_and_gets_its_gradient": "autocast",
    "test_narrowed_tensors_that_are_closed_over_get_a_remedy": "autocast",
    "test_code_that_handles_the_generator_itself_keeps_its_masks": "default generator",
}

library = None


def why_unavailable():
    """Return why the device cannot be built here, or None."""
    if sys.platform != "linux":
        return "the simulated device is built only on Linux"
    if shutil.which(COMPILER) is None:
        return f"the simulated device needs a C++ compiler, and {COMPILER} was not found"
    return None


def build(folder):
    """Return the compiled library, which is kept in ``folder`` for the next run."""
    torch_folder = Path(torch.__file__).parent
    key = hashlib.sha256(SOURCE.read_bytes() + bytes(torch_folder)).hexdigest()[:12]
    built = Path(folder, f"{torch.__version__}-{key}.so")
    if not built.exists():
        flags = [f"-D_GLIBCXX_USE_CXX11_ABI={torch.compiled_with_cxx11_abi():d}", "-std=c++20"]
        flags += ["-DTORCH_2_6"] * (torch.__version__ < "2.7")
        paths = f"-I{torch_folder / 'include'}", f"-L{torch_folder / 'lib'}"
        partial = built.with_suffix(f".{os.getpid()}")
        command = [COMPILER, "-shared", "-fPIC", *flags, *paths, SOURCE, "-o", partial]
        subprocess.run([*command, "-lc10", "-ltorch_cpu"], check=True)
        partial.rename(built)
    return built


def load(folder, *, float64):
    """Add the device, with or without float64."""
    global library
    torch.utils.rename_privateuse1_backend(NAME)
    library = ctypes.CDLL(build(folder))
    ctypes.c_bool.in_dll(library, "has_float64").value = float64
    # What torch asks of a device's module. Without a generator, random numbers are the CPU's.
    module = types.ModuleType(f"torch.{NAME}")
    module.is_available = module.is_initialized = lambda: True
    module.device_count, module.current_device = lambda: 1, lambda: 0
    module.device = lambda device: contextlib.nullcontext()
    module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    module.get_rng_state = lambda device=None: torch.get_rng_state()
    module.set_rng_state = lambda state, device=None: torch.set_rng_state(state)
    module.manual_seed_all, module._is_in_bad_fork = lambda seed: None, lambda: False
    module._utils = types.SimpleNamespace(_get_device_index=lambda *arguments, **options: 0)
    torch._register_device_module(NAME, module)
    torch.utils.generate_methods_for_privateuse1_backend()


@contextlib.contextmanager
def transfers():
    """Count the host's ``reads`` from the device, and its ``uploads`` to it."""
    counters = {name: ctypes.c_long.in_dll(library, name) for name in ("reads", "uploads")}
    before, counted = {name: own.value for name, own in counters.items()}, types.SimpleNamespace()
    yield counted
    vars(counted).update({name: own.value - before[name] for name, own in counters.items()})
