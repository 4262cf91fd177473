import re
from pathlib import Path
from urllib.parse import unquote

import pytest

from scripts import run_page

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def name(page):
    return page.relative_to(ROOT).as_posix()


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ +(.*?) *$", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    for link in re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (target.suffix == ".md" and anchor not in {"", *anchors(target)}):
            yield link


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_lead_somewhere(page):
    assert list(broken_links(page)) == []


@pytest.mark.parametrize(
    "page", [p for p in PAGES if p.exists() and "```python" in p.read_text("utf-8")], ids=name
)
def test_python_blocks_run(page, run_python):
    text = page.read_text("utf-8")
    assert len(run_page.BLOCK.findall(text)) == len(re.findall(r"(?m)^[ >]*```py", text))
    run_python(run_page.__file__, page)


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`, c\n[1](page.md#a-b-c) [2](#d) ![3](none.png) `x[4](y)`")
    assert list(broken_links(page)) == ["#d", "none.png"]


def test_blocks_share_a_namespace_and_fail_on_their_own_line(tmp_path, run_python):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n- Text\n  ```python\n  1 / x\n  ```\n")
    with pytest.raises(AssertionError, match=r"(?s)page_md.py\", line 6.*ZeroDivisionError"):
        run_python(run_page.__file__, page)
