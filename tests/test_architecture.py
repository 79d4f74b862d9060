import ast
import graphlib
import re

from tests.support import ROOT

SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "hac").rglob("*.py")
}


def imports(module):
    for node in ast.walk(ast.parse(SOURCES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (
                name if (name := f"{node.module}.{item.name}") in SOURCES else node.module
                for item in node.names
            )
        elif isinstance(node, ast.Import):
            yield from (item.name for item in node.names)


GRAPH = {module: set(imports(module)) for module in SOURCES if module not in ("hac", "hac.__main__")}


def test_packages_import_in_the_order_of_the_manual():
    table = (
        (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("## Packages")[1].split("\n## ")[0]
    )
    order = [
        name
        for cell in re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
        for name in re.findall(r"`(\w+)`", cell)
    ]
    assert set(order) == {module.split(".")[1] for module in GRAPH}
    wrong = [
        (module, other)
        for module, others in GRAPH.items()
        for other in others & GRAPH.keys()
        if order.index(other.split(".")[1]) > order.index(module.split(".")[1])
    ]
    assert not wrong


def test_only_the_published_cases_import_a_plant():
    users = {module for module, others in GRAPH.items() if any(n.startswith("hac.plants") for n in others)}
    assert {module.split(".")[1] for module in users} <= {"plants", "cases"}


def test_no_module_is_in_a_cycle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) >= GRAPH.keys()


def test_only_report_draws_and_only_cli_prints():
    for module, others in GRAPH.items():
        tree = ast.parse(SOURCES[module].read_text(encoding="utf-8"))
        prints = any(isinstance(node, ast.Name) and node.id == "print" for node in ast.walk(tree))
        assert module.startswith("hac.cli") or not prints, module
        assert module.startswith("hac.report") or not any(name.startswith("matplotlib") for name in others), (
            module
        )


def test_few_arguments_are_of_any_type():
    nodes = [node for path in SOURCES.values() for node in ast.walk(ast.parse(path.read_bytes()))]
    vague = r"(typing\.)?Any( \| .*)?|.* \| Any|Annotated\[Any, .*"
    other_names = {
        ast.unparse(node.targets[0])
        for node in nodes
        if isinstance(node, ast.Assign) and re.fullmatch(vague, ast.unparse(node.value))
    }
    annotations = [
        ast.unparse(node.annotation).strip("'")
        for node in nodes
        if isinstance(node, ast.arg) and node.annotation
    ]
    untyped = [text for text in annotations if text in other_names or re.fullmatch(vague, text)]
    assert len(untyped) / len(annotations) < 0.06


def test_few_lines_reach_into_private_members():
    assert sum(path.read_text(encoding="utf-8").count("SLF001") for path in SOURCES.values()) <= 25
