"""The import rules between the four folders."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "game": (),
    "policy": ("game",),
    "plugins": ("policy",),
    "agent": ("game", "policy"),
}


def imports(file):
    package = ".".join(("tagtrap", *file.relative_to(ROOT).parts[:-1]))
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_what_it_may(folder):
    found = {(file, name) for file in (ROOT / folder).rglob("*.py") for name in imports(file)}
    ours = {(file, name) for file, name in found if name.startswith("tagtrap.")}
    assert ours
    assert {(file, name) for file, name in ours if name.split(".")[1] not in (folder, *MAY_IMPORT[folder])} == set()
    assert {(file, name) for file, name in found if name.split(".")[0] in MAY_IMPORT} == set()
