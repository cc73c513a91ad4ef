"""The documentation's code runs, and the package is laid out as it says."""

import ast
import contextlib
import io
import re
from graphlib import TopologicalSorter

import pytest

import mevs_formula as mf
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGE = ROOT / "mevs_formula"


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if blocks(page)], ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code in blocks(page):
        assert language == "python"
        exec(code, namespace)


def test_the_readme_prints_what_it_shows():
    """The installing half of its two commands needs the network, so .ci/run runs them whole."""
    (_, example), (_, tests), (_, shown) = blocks(PAGES[0])
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(example.split("'")[1], {})
    assert all(section in printed.getvalue() for section in shown.split("\n\n"))
    assert tests.strip().endswith("python -m pytest")


def test_links_lead_somewhere():
    for page in [*PAGES, *(ROOT / "vignettes").glob("*.md")]:
        for target in re.findall(r"\]\(([\w./-]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_everything_exported_is_described():
    described = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in [*mf.__all__, *mf.datasets.__all__] if f"`{name}" not in described] == []


def test_the_vignettes_markdown_is_of_their_current_code():
    jupytext = pytest.importorskip("jupytext")
    for script in (ROOT / "vignettes").glob("[0-9]*.py"):
        rendered = script.with_suffix(".md").read_text()
        assert all(cell.source in rendered for cell in jupytext.read(script).cells), script.name


def test_imports_run_one_way():
    table = (ROOT / "docs" / "architecture.md").read_text().split("##")[0]
    layers = ["_arrays", "_threads", "exceptions", "progress", *re.findall(r"`(\w+)/`", table)]
    rank = {name: number for number, name in enumerate(layers)}
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        module = path.relative_to(PACKAGE).with_suffix("").parts
        imports = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        graph[module] = {
            (*module[: -node.level], *(node.module or alias.name).split("."))
            for node in imports
            for alias in node.names
            if node.level
        }
        for target in graph[module]:
            assert rank.get(target[0], len(rank)) <= rank.get(module[0], len(rank)), (module, target)
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph)
