"""Writing settings as TOML, which the standard library only reads."""

import json
import re
from collections.abc import Mapping
from typing import Any


def toml_text(settings: Mapping[str, Any]) -> str:
    tables = {key: value for key, value in settings.items() if isinstance(value, Mapping)}
    parts = [toml_pairs({key: value for key, value in settings.items() if key not in tables})]
    parts += [[f"[{_toml_key(name)}]", *toml_pairs(table)] for name, table in tables.items()]
    return "\n\n".join("\n".join(lines) for lines in parts if lines) + "\n"


def toml_pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{_toml_key(key)} = {_toml_value(value)}" for key, value in table.items()]


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _toml_value(key)


def _toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(toml_pairs(value)) + " }"
    if isinstance(value, list | tuple):
        if value and all(isinstance(item, Mapping) for item in value):
            return "[\n" + "".join(f"    {_toml_value(item)},\n" for item in value) + "]"
        return f"[{', '.join(map(_toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
