"""The manual: every snippet runs, and every link leads somewhere."""

import re
import sys
import types

import matplotlib.pyplot as plt
import pytest

import hac
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def snippets(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {"python", "toml"} & dict(snippets(page)).keys()],
    ids=lambda page: page.stem,
)
def test_snippets_run(page, tmp_path, monkeypatch):
    """A page's snippets share a namespace. One that starts `# file: NAME` is first written to that file."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    module = types.ModuleType("snippets")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for language, text in snippets(page):
        named = re.match(r"# file: (\S+)\n", text)
        path = tmp_path / (named[1] if named else "snippet")
        body = text[named.end() :] if named else text
        path.write_text(body, encoding="utf-8")
        if language == "python":
            exec(compile(text, f"{page.name} snippet", "exec"), vars(module))
        elif (
            language == "toml"
            and body.startswith("format = 1")
            and re.search(r"^(base|\[plant)", body, re.MULTILINE)
        ):
            assert isinstance(hac.load(path), hac.Scenario)
    plt.close("all")


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
