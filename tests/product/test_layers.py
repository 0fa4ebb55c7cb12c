import ast
from importlib.util import resolve_name
from pathlib import Path

import pp_impedance_est as pie

ROOT = Path(pie.__file__).parent
LAYERS = ["errors", "network", "adapters", "meters", "problem", "engines", "analysis", "report"]


def rank(name):
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def imports(node):
    if isinstance(node, ast.ImportFrom) and node.level:
        yield "." * node.level + (node.module or "")
    elif not (isinstance(node, ast.If) and "TYPE_CHECKING" in ast.dump(node.test)):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def test_imports_run_one_way():
    upward = []
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT.parent).with_suffix("").parts
        for name in imports(ast.parse(path.read_text(encoding="utf-8"))):
            target = [*resolve_name(name, ".".join(parts[:-1])).split("."), ""][1]
            if target != "_version" and rank(target) > rank(parts[1]):
                upward.append((path.name, name))
    assert upward == []
