import ast
import re
from pathlib import Path

import pytest

from scripts import run_page

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))


def require_download(model):
    hub = pytest.importorskip("huggingface_hub")
    try:
        hub.hf_hub_download(model, "config.json")
    except OSError as error:
        pytest.skip(f"{model} cannot be downloaded: {error}")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.stem)
def test_the_example_meets_its_own_bound(example, run_python):
    statements = ast.walk(ast.parse(example.read_text("utf-8")))
    assert any(isinstance(statement, ast.Assert) for statement in statements)
    if model := re.search(r'(?m)^MODEL = "(.*)"', example.read_text("utf-8")):
        require_download(model[1])
    run_python(run_page.__file__, example)
