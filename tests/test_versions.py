"""The versions that the package allows are those that the scripts test and the README names."""

import configparser
import re
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parent.parent
SETUP = configparser.ConfigParser()
SETUP.read(ROOT / "setup.cfg", "utf-8")


def lower_bounds():
    lists = SETUP["options"]["install_requires"], *SETUP["options.extras_require"].values()
    lines = " ".join(lists).split()
    found = ((own.name, bound) for own in map(Requirement, lines) for bound in own.specifier)
    return {name: Version(bound.version) for name, bound in found if bound.operator == ">="}


def test_the_oldest_environment_has_the_lower_bounds():
    text = (ROOT / "scripts/requirements/oldest.txt").read_text("utf-8")
    pins = {name: Version(version) for name, version in re.findall(r"(?m)^(\S+)==(\S+)", text)}
    for name, bound in lower_bounds().items():
        assert pins[name].release[: len(bound.release)] == bound.release


def test_the_readme_and_the_scripts_ask_for_the_same_versions():
    python = SETUP["options"]["python_requires"].removeprefix(">=")
    for file in "README.md", "scripts/environment.sh":
        text = (ROOT / file).read_text("utf-8")
        assert set(re.findall(r"Python (\S+) or newer", text)) == {python}
    assert f"torch {lower_bounds()['torch']} or newer" in (ROOT / "README.md").read_text("utf-8")
