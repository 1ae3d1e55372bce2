"""The package's folders and top-level modules import each other in one direction only."""

import ast
import graphlib
from pathlib import Path

import pytest

import jax_sdprp

PACKAGE = Path(jax_sdprp.__file__).parent


def imports(package):
    """For each folder or top-level module, the others that it imports, at any depth of its code."""
    graph = {}
    for file in package.rglob("*.py"):
        own, names = file.relative_to(package).parts[0].removesuffix(".py"), []
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{file} has a relative import, which this cannot follow."
                names += [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
        inside = (name.split(".")[1] for name in names if name.startswith(f"{package.name}."))
        graph.setdefault(own, set()).update(set(inside) - {own})
    return graph


def test_no_two_folders_import_each_other_even_through_others():
    graph = imports(PACKAGE)
    assert "stopping" in graph["loop"]
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("vector") < order.index("methods") < order.index("loop")


def test_a_cycle_would_be_seen(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "inner.py").write_text(f"def late():\n    from {tmp_path.name} import b")
    (tmp_path / "b.py").write_text(f"import {tmp_path.name}.a.inner")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports(tmp_path)).prepare()


def test_no_method_and_no_stopping_rule_asks_about_the_device():
    graph = imports(PACKAGE)
    for place in ("methods", "stopping", "measure"):
        assert "vector" in graph[place] and not graph[place] & {"form", "compiling"}
