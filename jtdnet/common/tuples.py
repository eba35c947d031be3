"""Named tuples that gain fields, and still unpack into as many values as they did."""

from typing import Any, ClassVar, Self

import jax


class WithExtras:
    """Goes before a named tuple among a class's bases. Extras are read by name, and may be None."""

    _fields: ClassVar[tuple[str, ...]]
    _extras: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        names = cls._fields + cls._extras
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda self: ([(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in names], None),
            lambda _, values: cls(**dict(zip(names, values, strict=True))),
        )

    def _asdict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields + self._extras}

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    __replace__ = _replace

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self._asdict().items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"
