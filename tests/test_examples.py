import re
from pathlib import Path

import pytest

from scripts import run_page

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.stem)
def test_the_example_runs_and_prints_finite_results(example, run_python):
    printed = run_python(run_page.__file__, example)
    assert re.search(r"\d", printed)
    assert not re.search(r"\b(nan|inf)\b", printed)
