"""Imports go one way, down the table in docs/contributing.md."""

import ast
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
