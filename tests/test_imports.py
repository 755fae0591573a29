"""Imports point down the layers of docs/contributing.md."""

import ast
from pathlib import Path

import pytest

import pymc_dmh

pytestmark = pytest.mark.any_pymc

PACKAGE = Path(pymc_dmh.__file__).parent
TOP_DOWN = [
    "default",
    "refitter",
    "sampling",
    "step",
    "sampler",
    "state",
    "migrations",
    "forms",
    "audit",
    "model",
    "private",
    "chain",
    "adaptation",
    "layers",
    "kernel",
]
MODEL_TOP_DOWN = [
    *("target", "shortcuts", "effects", "glm", "running", "variables", "checks", "tape", "graphs")
]
MAY_IMPORT = {name: {*TOP_DOWN[floor:], "base"} for floor, name in enumerate(TOP_DOWN)} | {
    "analysis": {"analysis", "base"},
    "base": {"base"},
}
KNOW_PYMC = TOP_DOWN[: TOP_DOWN.index("private") + 1]
MODULES = [
    path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"
]


def imported_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "A relative import would pass this test unseen."
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_down():
    for module in MODULES:
        layer = module.parts[0].removesuffix(".py")
        for name in imported_names(ast.parse((PACKAGE / module).read_text("utf-8"))):
            if name[0] == "pymc_dmh":
                assert name[1] in MAY_IMPORT[layer], f"{module} imports {'.'.join(name)}"
            assert name[0] not in ("pymc", "pytensor") or layer in KNOW_PYMC, module


def test_imports_point_down_inside_the_model():
    for module in (m for m in MODULES if m.parts[0] == "model" and m.name != "__init__.py"):
        own = MODEL_TOP_DOWN.index(module.parts[1].removesuffix(".py"))
        for name in imported_names(ast.parse((PACKAGE / module).read_text("utf-8"))):
            if name[:2] == ["pymc_dmh", "model"]:
                assert name[2] in MODEL_TOP_DOWN[own:], f"{module} imports {'.'.join(name)}"


@pytest.mark.parametrize("module", [m for m in MODULES if m.name == "__init__.py"], ids=str)
def test_a_folder_says_what_it_is_for_and_defines_nothing(module):
    tree = ast.parse((PACKAGE / module).read_text("utf-8"))
    assert ast.get_docstring(tree)
    assert len(tree.body) == 1


# Numba's and Python's own, which `base/jit.py` and `kernel/` explain where they use them.
OF_OTHER_LIBRARIES = {
    *("_replace", "_fields", "_asdict", "_exit", "_processes", "_getvalue", "_nrt"),
    *("_optimize_final_module", "_final_module", "_cache"),
}


def test_private_names_of_pymc_and_pytensor_are_in_one_module():
    trees = {m: ast.parse((PACKAGE / m).read_text("utf-8")) for m in MODULES}
    del trees[Path("private.py")]
    ours, used = set(OF_OTHER_LIBRARIES), {}
    for module, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                ours.add(node.name)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                ours.add(node.target.id)
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
                ours.add(node.attr)
            elif isinstance(node, ast.Attribute):
                used[node.attr] = module
        for name in imported_names(tree):
            if name[0] in ("pymc", "pytensor"):
                assert not any(part.startswith("_") for part in name), module
                assert name[1:4] not in (["link", "numba", n] for n in ("cache", "dispatch"))
    private = {name for name in used if name.startswith("_") and not name.endswith("__")}
    assert not {name: used[name] for name in private - ours}
