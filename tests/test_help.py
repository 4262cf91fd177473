"""What help() shows for each public name is complete, and its examples run."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest
import torch

import torch_olf as olf

PACKAGE = Path(olf.__file__).parent
NAMES = [(module, name) for module in (olf, olf.optim, olf.integrations) for name in module.__all__]
PUBLIC = {name: value for module, name in NAMES if callable(value := getattr(module, name))}
WITH_EXAMPLES = [
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
    for file in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in file.read_text("utf-8")
]
RECORDS = {"ConvergenceWarning", "Multipliers", "Path", "Result", "Snapshot", "Status"}


@pytest.mark.parametrize("name", PUBLIC)
def test_help_gives_the_arguments_the_result_the_errors_and_an_example(name):
    value = PUBLIC[name]
    text = value.__doc__
    assert doctest.DocTestParser().get_examples(text)
    if name not in ("ConvergenceWarning", "Status"):
        described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^ +([\w, ]+): ", text)))
        assert set(inspect.signature(value).parameters) <= set(described)
    assert name in RECORDS or "Raises:" in text
    assert inspect.isclass(value) or "Returns:" in text


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_print_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"torch": torch, "olf": olf}
    outcome = doctest.testmod(
        importlib.import_module(module), globs=names, optionflags=doctest.ELLIPSIS
    )
    assert outcome.attempted and not outcome.failed
