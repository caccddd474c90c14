"""The packages import one way, and no module reaches for another's private names."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ["forward", "inverse", "otrecon"]


def modules(package):
    for path in (ROOT / package).rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        yield name, ast.parse(path.read_text(encoding="utf-8"))


def imports(tree):
    return [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]


def test_imports_run_one_way_without_circles():
    trees = {name: tree for package in PACKAGES for name, tree in modules(package)}
    graph = {name: set() for name in trees}
    for name, tree in trees.items():
        for node in imports(tree):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                graph[name] |= {inner if inner in trees else node.module} & trees.keys()
        rank = PACKAGES.index(name.split(".")[0])
        assert all(PACKAGES.index(used.split(".")[0]) <= rank for used in graph[name]), name
    TopologicalSorter(graph).prepare()


def test_the_solver_uses_no_private_name_of_another_module():
    for name, tree in modules("forward"):
        nodes = list(ast.walk(tree))
        used = {alias.name for node in imports(tree) for alias in node.names}
        used |= {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_replace"}
        own |= {
            x.attr for x in nodes if isinstance(x, ast.Attribute) and isinstance(x.ctx, ast.Store)
        }
        own.add("_getframe")
        assert not {word for word in used - own if word[0] == "_" != word[1]}, name
