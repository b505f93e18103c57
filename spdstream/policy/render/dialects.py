"""How each database spells a test on a column whose type is not known.

Every value goes by way of its text. That is the one type to which a flag, a decimal, a 32-bit float and a text all
cast, and it gives the digits that an export of the table would hold.
"""

import re
from collections.abc import Collection, Iterable
from decimal import Decimal
from functools import cache

from spdstream.data.limits import quoted

# By our name for it, sqlglot's.
DIALECTS = {name: name for name in ("postgres", "mysql", "sqlite", "duckdb", "spark", "databricks", "bigquery")}
DIALECTS |= {"postgresql": "postgres", "mariadb": "mysql"}

_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]*[1-9])?(e[-+][0-9]{2,3})?")
_PADDED = re.compile(r"-?[0-9]+\.[0-9]*0|\s.*|.*\s")
_FLAGS = {"0": ("false", "False", "FALSE"), "1": ("true", "True", "TRUE")}
_DIGITS = ", ".join(f"'{digit}'" for digit in range(10))
_TEXT = "TRIM(CAST(x AS TEXT))"
_LOOKS_NUMERIC = (
    f"SUBSTR({_TEXT}, 1, 1) IN ('-', '+', '.', {_DIGITS}) "
    f"AND SUBSTR({_TEXT}, LENGTH({_TEXT}), 1) IN ('.', {_DIGITS}) AND {_TEXT} <> '.'"
)


class Dialect:
    """With no `name`, standard SQL that PostgreSQL, SQLite and DuckDB all take."""

    def __init__(self, name: str | None = None) -> None:
        import sqlglot  # only here, as a program that only decides lacks it

        if name is not None and name not in DIALECTS:
            raise ValueError(f"the dialect must be one of {', '.join(DIALECTS)}; got {quoted(name)}")
        self._name = DIALECTS[name] if name else None
        self._nodes, self._parse = sqlglot.exp, sqlglot.parse_one
        self._writer = sqlglot.Dialect.get_or_raise(self._name or "postgres").generator()
        self._on = cache(self._on_column)

    def text(self, text: str) -> str:
        return self._writer.generate(self._nodes.Literal.string(self._checked(text)))

    def column(self, field: str) -> str:
        return self._on("x", field)

    def number(self, field: str, may_be_flag: bool) -> str:
        """NULL for a missing value, which an empty text, NaN and a word all are."""
        # SQLite has no 32-bit float, and rounds the text of a double.
        value = "x" if self._name == "sqlite" else _TEXT
        number = f"CASE WHEN {_LOOKS_NUMERIC} THEN CAST({value} AS DOUBLE PRECISION) END"
        flag = f"CASE LOWER({_TEXT}) WHEN 'true' THEN 1 WHEN 'false' THEN 0 ELSE {number} END"
        return self._on(flag if may_be_flag else number, field)

    def is_empty(self, field: str) -> str:
        return self._on("COALESCE(TRIM(CAST(x AS TEXT)), '') IN ('', 'NaN', 'nan')", field)

    def is_among(self, field: str, labels: Iterable[str], exact: bool) -> str:
        """Unless it must be `exact`, `7.50` is the label `7.5`, and spaces around a text do not count."""
        text = self._on("CAST(x AS TEXT)" if exact else "TRIM(CAST(x AS TEXT))", field)
        texts = list(labels)
        numbers = [] if exact else [Decimal(label) for label in texts if _NUMBER.fullmatch(label)]
        texts += [spelt for label in texts if not exact for spelt in _FLAGS.get(label, ())]
        texts += [spelt for number in numbers for spelt in self._with_exponent(number)]
        # MySQL's usual collations take `Low` for `low`, and `é` for `e`.
        test = self._is_in(f"CAST({text} AS BINARY)" if self._name == "mysql" else text, texts)
        if not numbers:
            return test
        stripped = self._on("RTRIM(CAST(x AS TEXT), '0')", field)
        with_points = [plain if "." in (plain := f"{number:f}") else f"{plain}." for number in numbers]
        return f"({test} OR {self._is_in(stripped, with_points)})"

    def _is_in(self, value: str, texts: Iterable[str]) -> str:
        return f"{value} IN ({', '.join(map(self.text, dict.fromkeys(texts)))})"

    def _with_exponent(self, number: Decimal) -> list[str]:
        """How databases write a double that is very large or small."""
        digits, _, power = f"{number.normalize():e}".partition("e")
        pointed, exponent = digits if "." in digits else f"{digits}.0", int(power)
        if self._name in ("spark", "databricks"):
            return [] if -3 <= exponent < 7 else [f"{number:f}", f"{pointed}E{exponent}"]
        spellings = [f"{number:f}", f"{digits}e{exponent}", f"{digits}e{exponent:+03}", f"{pointed}e{exponent:+03}"]
        return [] if -4 <= exponent < 15 else spellings

    def _on_column(self, template: str, field: str) -> str:
        """`template` is PostgreSQL's text for an expression on the column `x`."""
        if self._name is None:  # sqlglot would write PostgreSQL's own TRIM, which SQLite lacks
            name = self._writer.generate(self._nodes.column(self._checked(field), quoted=True))
            return re.sub(r"\bx\b", lambda _: name, template.replace("AS TEXT", "AS VARCHAR(256)"))
        tree = self._parse(template, read="postgres")
        for column in tree.find_all(self._nodes.Column):
            column.set("this", self._nodes.to_identifier(self._checked(field), quoted=True))
        return self._writer.generate(tree)

    def _checked(self, text: str) -> str:
        if any(ord(letter) < 32 or 127 <= ord(letter) < 160 for letter in text):
            raise ValueError(f"{quoted(text)} holds a control character, which SQL cannot show safely")
        if "${" in text and self._name in ("spark", "databricks"):
            raise ValueError(f"{quoted(text)} holds '${{', which Spark would take for a variable")
        return text


def needs_exact_match(labels: Collection[str]) -> bool:
    """A field that has the label `1.10` holds texts, of which `1.1` is another."""
    return any(map(_PADDED.fullmatch, labels))
