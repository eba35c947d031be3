"""What the text in one cell of a log means."""

import math
import re
import unicodedata

MISSING = {"", "na", "n/a", "nan", "null", "#n/a", "?", "-", "--"}
TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
NEARLY_A_NUMBER = re.compile(r"[^\w]*[0-9][\W0-9_]*|[+-]?inf(inity)?", re.IGNORECASE)
DATE_OR_TIME = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{1,2}[:.]\d\d[:.]\d\d|.*\d:\d\d|\d{4}-\d\d$"
    r"|\d{1,2}[- ][^\W\d]{3,9}[- ]\d{2,4}|[^\W\d]{3,9} \d{1,2},? \d{4}"
)
WITH_UNIT = re.compile(
    rf"([$€£¥])\s*{NUMBER.pattern}"
    rf"|{NUMBER.pattern}\s*((?:[^\W\d]|[%°$€£¥])[^\s.,:]{{0,11}}(?: [A-Z])?)"
)
VECTOR = re.compile(
    r"(\w*\()?[\[(][\[(\s]*(np\.\w+\()?[+-]?\.?[0-9][0-9.eE+-]*"
    r"(\)?[,;\s]+(np\.\w+\()?[+-]?\.?[0-9]|\s*\])"
)


def cleaned(cell: str) -> str:
    text = cell.strip()
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text).replace("\N{MINUS SIGN}", "-")


def is_missing(text: str) -> bool:
    """Including a spreadsheet's error values, such as #DIV/0!."""
    return text.casefold() in MISSING or (text.startswith("#") and text.endswith(("!", "?")))


def numeral(text: str) -> float | None:
    """With either decimal mark. None unless the text is a finite number."""
    if NUMBER.fullmatch(text) and math.isfinite(value := float(text.replace(",", "."))):
        return value
    return None


def number(text: str) -> float | None:
    """A numeral or a truth value."""
    return TRUTHS.get(text.casefold()) if (value := numeral(text)) is None else value


def unit(text: str) -> str | None:
    """What comes with the number in a cell such as "20.5 °C" or "$3"."""
    found = None if NUMBER.fullmatch(text) else WITH_UNIT.fullmatch(text)
    return (found[1] or found[6]) if found else None


def label(text: str) -> str:
    """The name of an action or category. 1, 1.0 and 1,0 are one name, and so are TRUE and true."""
    if text.casefold() in ("true", "false"):
        return text.casefold()
    if text.isascii() and text.isdigit():
        return text.lstrip("0") or "0"
    if not NUMBER.fullmatch(text):
        return text
    text = text.replace(",", ".")
    if "." in text and "e" in text.lower() and (value := number(text)) is not None:
        text = repr(value)  # numpy.savetxt writes 1 as 1.000000000000000000e+00
    # Other digits stay: 3.10 may follow 3.9, and 1,000 may be a thousand.
    text = re.sub(r"[.](0{0,2}|0{4,})$", "", text) or "0"
    return "0" if re.fullmatch(r"-(0+|0*[.]0+)", text) else text


def gist(label: str) -> str:
    """What is left of a label without the slips of typing it: case, width, a final full stop."""
    if NUMBER.fullmatch(label):
        return repr(float(label))
    return unicodedata.normalize("NFKC", label).casefold().removesuffix(".")


def in_order(labels: set[str]) -> list[str]:
    """Numbers by value, then text, so that the order does not depend on that of the rows."""
    values = {name: value for name in labels if (value := numeral(name)) is not None}
    return sorted(labels, key=lambda name: (values.get(name, math.inf), name))
