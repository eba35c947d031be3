"""Loading a package's names on first use."""

import ast
import importlib
import sys
from collections.abc import Callable
from typing import Any


def exports(package: str) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """`__all__`, `__getattr__` and `__dir__`, from the package's lines `from m import x as x`."""
    namespace = vars(sys.modules[package])
    homes = {
        alias.name: str(line.module)
        for line in ast.walk(ast.parse(namespace["__spec__"].loader.get_source(package)))
        if isinstance(line, ast.ImportFrom)
        for alias in line.names
        if alias.asname == alias.name
    }

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        namespace[name] = getattr(importlib.import_module(homes[name]), name)
        return namespace[name]

    return sorted(homes), load, lambda: sorted({*namespace, *homes})
