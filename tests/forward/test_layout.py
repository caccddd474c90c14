"""Imports run one way, and no module reaches into another's private names or objects."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
# Each may import only itself and those before it. docs/architecture.md has the same order.
PACKAGES = ["forward", "inverse", "otrecon"]
FORWARD = [
    *("support", "mesh", "medium", "probe", "angles", "cells", "engines", "light", "timing"),
    *("solution", "interface", "pulses", "layers", "stages", "derivatives", "series"),
    *("solvers", "model", "emission", "correlation", "accuracy"),
]
INVERSE = [
    *("support", "assumptions", "linear", "evidence", "unknowns", "result", "priors", "options"),
    *("data", "problem", "optimizers", "verdict", "calls"),
]
ORDERS = {"forward": FORWARD, "inverse": INVERSE}
# Public in Python's own library, despite the underscore.
STANDARD = {"_replace", "_asdict", "_fields", "_getframe", "_exit"}


@pytest.fixture(scope="module")
def trees():
    found = {}
    for package in PACKAGES:
        for path in (ROOT / package).rglob("*.py"):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            found[name.removesuffix(".__init__")] = ast.parse(path.read_text(encoding="utf-8"))
    return found


def imported(tree, known):
    """The `known` modules that a tree imports, in either form and at any depth."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Relative imports would escape this check."
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                names.add(inner if inner in known else node.module)
    return names & set(known)


def rank(module):
    package, *inner = module.split(".")
    # A package's own `__init__` gathers its public names, and so comes last.
    order = ORDERS.get(package, [])
    folder = order.index(inner[0]) if order and inner else len(order)
    return PACKAGES.index(package), folder


def upward_imports(trees):
    return [
        (name, used)
        for name, tree in trees.items()
        for used in imported(tree, trees)
        if rank(used) > rank(name)
    ]


def check_for_circles(trees):
    TopologicalSorter({name: imported(tree, trees) for name, tree in trees.items()}).prepare()


def foreign_private_names(tree):
    """Those that a module imports or reads, and does not define."""
    used = set()
    own = set(STANDARD)
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            used |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Attribute):
            on_self = isinstance(node.value, ast.Name) and node.value.id == "self"
            (own if on_self and isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
    return {word for word in used - own if word.startswith("_") and not word.startswith("__")}


def test_imports_run_one_way_without_circles(trees):
    assert not upward_imports(trees)
    check_for_circles(trees)


def test_no_module_uses_a_private_name_of_another(trees):
    modules = {name.rpartition(".")[2] for name in trees}  # a package may use its own
    found = {name: foreign_private_names(tree) - modules for name, tree in trees.items()}
    assert not {name: words for name, words in found.items() if words}


def test_the_solver_builds_objects_by_their_constructors(trees):
    """But for `Medium`, which JAX must be able to fill with placeholders that no check passes."""
    for name, tree in trees.items():
        if name.startswith("forward.") and name != "forward.medium":
            code = ast.unparse(tree)
            assert "__new__" not in code, name
            assert code.count("vars(") == code.count("vars(self)"), name


def test_only_data_knows_the_kinds_of_reading(trees):
    """Nor may other folders ask a model which kind it gives. Public calls name them in types."""
    questions = {"gates_ns", "moments", "iscomplexobj", "isrealobj"}
    for name, tree in trees.items():
        if name.startswith("inverse.") and not name.startswith("inverse.data"):
            assert not any(used.startswith("inverse.data.kinds.") for used in imported(tree, trees))
            asked = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
            assert not asked & questions, name
            tests = [ast.unparse(n) for n in ast.walk(tree) if isinstance(n, ast.Call)]
            tests = " ".join(test for test in tests if test.startswith("isinstance("))
            assert not re.search("Emitter|Fluorescence|Bioluminescence|Reading|Tissue", tests), name


@pytest.mark.parametrize("order", ORDERS.values())
def test_the_architecture_page_has_this_order(order):
    page = " ".join((ROOT / "docs/architecture.md").read_text("utf-8").split())
    assert " → ".join(order) in page


@pytest.mark.parametrize(
    "line", ["import forward.model", "from forward import model", "from forward.model import Model"]
)
def test_a_wrong_import_is_found(line):
    sources = {"forward.mesh": f"def late():\n    {line}", "forward.model": "import forward.mesh"}
    trees = {name: ast.parse(source) for name, source in sources.items()}
    assert upward_imports(trees) == [("forward.mesh", "forward.model")]
    with pytest.raises(CycleError):
        check_for_circles(trees)


@pytest.mark.parametrize("line", ["from other import _name", "other._name()", "other._name = 1"])
def test_a_private_name_is_found(line):
    assert foreign_private_names(ast.parse(line)) == {"_name"}
