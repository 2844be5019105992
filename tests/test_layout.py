"""Rules of the package's layout that the import contracts in pyproject.toml cannot state."""

import ast
from collections import defaultdict
from functools import cache
from pathlib import Path

import saeglm

PACKAGE = Path(saeglm.__file__).parent
TESTS = Path(__file__).parent


@cache
def nodes():
    """By each file's path within the package, all the nodes of its syntax tree."""
    return {
        path.relative_to(PACKAGE): list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        for path in sorted(PACKAGE.rglob("*.py"))
    }


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_package_imports_anothers_private_name():
    found = [
        f"{path}: {node.module}.{alias.name}"
        for path, all_nodes in nodes().items()
        for node in all_nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith("saeglm.")
        if node.module.split(".")[1] != path.parts[0]
        for alias in node.names
        if any(map(is_private, [*node.module.split(".")[2:], alias.name]))
    ]
    assert found == []


def test_no_package_reads_anothers_private_attribute():
    defined, read = defaultdict(set), []
    for path, all_nodes in nodes().items():
        for node in all_nodes:
            if isinstance(node, ast.FunctionDef):
                defined[node.name].add(path.parts[0])
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[node.id].add(path.parts[0])
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                if ast.unparse(node.value) not in ("self", "cls", "super()"):
                    read.append((path, node.attr))
                elif isinstance(node.ctx, ast.Store):
                    defined[node.attr].add(path.parts[0])
    assert read
    ours = [(path, name) for path, name in read if name in defined]
    assert [f"{path}: {name}" for path, name in ours if path.parts[0] not in defined[name]] == []


def test_only_the_nested_engines_read_the_tree():
    readers = {
        path
        for path, all_nodes in nodes().items()
        for node in all_nodes
        if isinstance(node, ast.Attribute) and node.attr == "tree"
        if "problem" in ast.unparse(node.value) or "term" in ast.unparse(node.value)
    }
    assert readers
    assert [path for path in readers if path.parts[0] not in ("engines", "core")] == []


def test_no_module_of_ours_is_imported_by_its_name_as_text():
    """The linter cannot see those. The package's own lazy names and `require` are the only two."""
    importers = {
        str(path)
        for path, all_nodes in nodes().items()
        for node in all_nodes
        if isinstance(node, ast.Call)
        if ast.unparse(node.func).endswith(("import_module", "__import__"))
    }
    assert importers == {"__init__.py", "errors.py"}


def test_the_tests_mirror_the_folders():
    folders = {path.parent.relative_to(TESTS) for path in TESTS.rglob("test_*.py")}
    homes = PACKAGE, TESTS.parent
    strays = [folder for folder in folders if not any((home / folder).is_dir() for home in homes)]
    assert strays == [Path("engines/nested/calibration")]
