"""Check the packages' import boundaries.

The core imports no plugin. A plugin imports no other plugin, and only the core's public names.
"""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

CORE = "deepcollo_core"
PUBLIC_MODULES = {
    CORE: "__init__.py",
    f"{CORE}.engine": "engine.py",
    f"{CORE}.testing": "testing/__init__.py",
}


def public_names(root: Path) -> set[str]:
    names = set(PUBLIC_MODULES)
    for module, file in PUBLIC_MODULES.items():
        for node in ast.parse((root / CORE / "src" / CORE / file).read_bytes()).body:
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
                names |= {f"{module}.{name}" for name in ast.literal_eval(node.value)}
    return names


def names_used(source: bytes) -> Iterator[tuple[int, str]]:
    """Every absolute import, and every attribute taken from one of the core's public modules."""
    nodes = list(ast.walk(ast.parse(source)))
    bound = {}
    for node in nodes:
        if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                bound[alias.asname or alias.name] = prefix + alias.name
                yield node.lineno, prefix + alias.name
    for node in nodes:
        if isinstance(node, ast.Attribute):
            module = bound.get(ast.unparse(node.value))
            if module in PUBLIC_MODULES:
                yield node.lineno, f"{module}.{node.attr}"


def violations(root: Path) -> Iterator[str]:
    public = public_names(root)
    packages = [*root.glob("deepcollo_*/src/deepcollo_*"), *root.glob("docs/examples/*/src/*")]
    for package in packages:
        for file in [package] if package.suffix == ".py" else sorted(package.rglob("*.py")):
            for line, name in names_used(file.read_bytes()):
                home = name.partition(".")[0]
                if home.startswith("deepcollo_") and home != package.stem and name not in public:
                    yield f"{file.relative_to(root)}:{line}: {package.stem} may not use {name}"


if __name__ == "__main__":
    found = list(violations(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1]))
    print("\n".join(found) or "The import boundaries hold.")
    sys.exit(bool(found))
