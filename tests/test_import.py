import sys

LIGHT = {"torch_olf", *sys.stdlib_module_names}
IMPORT_EVERYTHING = """
import sys, torch
before = set(sys.modules)
from torch_olf import *
optim.OLF, optim.OLFAdam, integrations.configure_trainer
print(*set(sys.modules) - before)
"""


def test_importing_adds_no_other_package_to_torch(run_python):
    added = run_python("-c", IMPORT_EVERYTHING).split()
    assert "torch_olf.laws" in added
    assert [name for name in added if name.split(".")[0] not in LIGHT] == []
