"""Imports go one way, down the table in docs/contributing.md, and never in a circle."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
# These sit below everything, or serve old pickles from above everything.
LEAVES, SHIMS = {"_typing", "_lazy", "_floats"}, {"_comparison", "_rows"}


def test_no_module_imports_from_a_higher_row():
    page = (ROOT / "docs/contributing.md").read_text("utf-8")
    table = page.split("| in `kzlinop/` |")[1].split("\n\n")[0].splitlines()[2:]
    depth = dict.fromkeys(LEAVES, len(table)) | dict.fromkeys(SHIMS, -1)
    for row, line in enumerate(table):
        depth |= dict.fromkeys(re.findall(r"`(\w+)/?`", line.split("|")[1]), row)
    for path in (ROOT / "kzlinop").rglob("*.py"):
        parts = path.relative_to(ROOT / "kzlinop").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                for name in names:
                    assert depth[name.split(".")[0]] >= depth[parts[0]], f"{path} imports {name}"


def imports_of(path, modules):
    """The package's modules that this one imports, also for typing or inside a function."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else ()
            source = ".".join(filter(None, [*start, node.module]))
            for alias in node.names:
                yield name if (name := f"{source}.{alias.name}") in modules else source


def test_no_import_circle():
    files = [path for suffix in ("pyi", "py") for path in (ROOT / "kzlinop").rglob(f"*.{suffix}")]
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in files
    }
    graph = {name: set(imports_of(path, modules)) for name, path in modules.items()}
    assert "kzlinop._operators.base" in graph["kzlinop._operators.stored"]
    graphlib.TopologicalSorter(graph).prepare()  # raises a CycleError, which names the circle
