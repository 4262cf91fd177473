import ast
from pathlib import Path

import pytest

from scripts import run_page

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.stem)
def test_the_example_meets_its_own_bound(example, run_python):
    statements = ast.walk(ast.parse(example.read_text("utf-8")))
    assert any(isinstance(statement, ast.Assert) for statement in statements)
    run_python(run_page.__file__, example)
