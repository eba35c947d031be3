"""The tokens of a .pomdp file. Line ends are white space, and are kept only for messages."""

import re

import numpy as np

from jtdnet.common.checks import InputError

FLOAT = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
INDEX = re.compile(r"[0-9]{1,18}")
NAME = re.compile(r"[^\W\d_][\w-]*")


class Tokens:
    def __init__(self, text: str) -> None:
        self._words: list[str] = []
        self._lines: list[int] = []
        self._next = 0
        for number, line in enumerate(text.split("\n"), 1):
            words = line.partition("#")[0].replace(":", " : ").split()
            self._words += words
            self._lines += [number] * len(words)

    def peek(self, ahead: int = 0) -> str:
        """A coming token, or "" past the end."""
        return self._words[self._next + ahead] if self._next + ahead < len(self._words) else ""

    def take(self) -> str:
        word = self.peek()
        self._next += 1
        return word

    def accept(self, word: str) -> bool:
        found = self.peek() == word
        self._next += found
        return found

    @property
    def line(self) -> int:
        """The line of the token last taken."""
        return self._lines[min(max(self._next, 1), len(self._lines)) - 1] if self._lines else 1

    def error(self, message: object) -> InputError:
        return InputError(f"line {self.line}: {message}")

    def unexpected(self, wanted: str) -> InputError:
        word = self.take()
        return self.error(f"expected {wanted}, but found {f'{word!r:.40}' if word else 'the end'}")

    def at_statement(self) -> bool:
        """Whether the next token begins a statement, or there is none."""
        if self.peek() == "start" and self.peek(1) in ("include", "exclude"):
            return self.peek(2) == ":"
        return not self.peek() or self.peek(1) == ":"

    def numbers(self, count: int, probabilities: bool = True) -> np.ndarray:
        """Exactly `count` numbers."""
        values: list[float] = []
        while len(values) < count:
            if not FLOAT.fullmatch(self.peek()):
                if self.at_statement():
                    raise self.error(f"expected {count:,} numbers, but found {len(values):,}")
                raise self.unexpected("a number")
            values.append(float(self.take()))
            if probabilities and not 0 <= values[-1] < 1e6:
                raise self.error(f"{values[-1]:g} is not a probability")
        if FLOAT.fullmatch(self.peek()):
            self.take()
            raise self.error(f"expected {count:,} numbers, but found more")
        return np.array(values)
