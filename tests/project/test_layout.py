"""The package's imports follow the table in docs/reference/architecture.md, and form no circle."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imports():
    paths = {module_of(path): path for path in (ROOT / "dcl_jax").rglob("*.py")}
    found = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module in paths:
                inner = (f"{node.module}.{each.name}" for each in node.names)
                found[module] |= {name if name in paths else node.module for name in inner}
    return found


def test_imports_point_upward():
    page = (ROOT / "docs/reference/architecture.md").read_text()
    table = page.split("## Layout")[1].split("\n## ")[0]
    rows = [
        re.findall(r"`(\w+)", line.split("|")[1]) for line in table.splitlines() if "| `" in line
    ]
    levels = {name: level for level, row in enumerate(rows) for name in row}
    downward = [
        (module, other)
        for module, others in imports().items()
        for other in others
        if module not in ("dcl_jax", "dcl_jax.__main__")
        if levels[other.split(".")[1]] > levels[module.split(".")[1]]
    ]
    assert downward == []


def test_imports_form_no_circle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)
