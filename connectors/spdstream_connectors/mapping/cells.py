"""Reads single values as labels, numbers and flags: typed ones from JSON, Avro or Parquet, and text from CSV."""

import datetime
import math
import re
import uuid
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from spdstream.data.columns import Coded, to_flag, to_number
from spdstream.data.labels import EXACT_IN_A_FLOAT, Label, label_number, logged_label
from spdstream.data.limits import Limits, Refused, quoted
from spdstream.policy.unknown import PLACEHOLDERS

FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1"), True) | dict.fromkeys(("false", "f", "no", "n", "0", ""), False)
_TRUTHS = {"true": 1, "false": 0}
# What databases and spreadsheets write for no value. "NA" and "none" are left alone: they are often real labels.
_NOTHING = {"", "NaN", "nan", "NULL", "\\N", "<NA>", "#N/A", "#VALUE!", "#DIV/0!", "#REF!"}
_NO_NUMBER = {"NA", "N/A", "n/a", "NaN", "nan", "NaT", "NULL", "null", "<NA>", "#N/A", "\\N", "."}
_PLAIN = r"[+-]?(?:[0-9]+M?[0-9]*|M[0-9]+)(?:[eE][+-]?[0-9]+)?"
_GROUPED = r"[+-]?[1-9][0-9]{0,2}(?:[G '’\xa0\u202f][0-9]{3})+(?:M[0-9]*)?"
_NUMBER = {
    mark: re.compile(f"{_PLAIN}|{_GROUPED}".replace("M", re.escape(mark)).replace("G", other))
    for mark, other in (".,", ",.")
}
_ACCOUNTANTS_MINUS = re.compile(r"^\(([0-9][^()]*)\)$|^([0-9][^-]*)-$")
_PLAIN_SIGNS = str.maketrans("−０１２３４５６７８９．，＋－", "-0123456789.,+-")
_QUANTITY = re.compile(r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]{1,30})?(?:[eE][+-]?[0-9]{1,2})?")
_DECIMAL_LABEL = re.compile(r"-?(?:0|[1-9][0-9]{0,30})([.,])([0-9]{1,30})")
_GROUPED_BY_POINTS = re.compile(r"[1-9][0-9]{0,2}(?:\.[0-9]{3})+")
_IDS = ("episode", "id", "decision")
_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")
_WORD = re.compile(r"[A-Za-z][a-z _]{0,30}|[A-Z _]{1,30}")
DECIMAL_REMEDY = "; if that is a decimal from Kafka Connect, send its schema too, or set decimal.handling.mode=string"


def _is_nothing(value: Any) -> bool:
    """Where a number or a flag is needed."""
    return isinstance(value, str) and value.strip() in (*_NO_NUMBER, "None", "")


def may_mean_no_number(value: Any) -> bool:
    return isinstance(value, str) and value in _NO_NUMBER


def _word_as_number(word: str, field: str) -> float:
    """Yes is 1, and no is 0."""
    if (flag := FLAGS.get(word.casefold())) is not None:
        return float(flag)
    remedy = f"""; a text can be scored by a comparison, as in --{field} "FIELD == '{word}'\""""
    raise Refused(f"{field} must be a finite number; got {quoted(word)}{remedy * (field in ('reward', 'cost'))}")


def _readings(text: str) -> dict[str, float]:
    """The number that `text` is under each decimal mark that fits it."""
    text = _ACCOUNTANTS_MINUS.sub(r"-\1\2", text.translate(_PLAIN_SIGNS))
    return {
        mark: float(re.sub(rf"[^0-9eE+\-{mark}]", "", text).replace(mark, "."))
        for mark, pattern in _NUMBER.items()
        if len(text) < 400 and pattern.fullmatch(text)
    }


def without_placeholders(column: Coded, strict: bool = False) -> Coded:
    """Among numbers, a text such as `NA` is a missing value. Among other texts it may be Namibia.

    A label is held to `strict` spellings, as `none` among discounts is a real action.
    """
    texts = set()
    for value in column.values:
        if isinstance(value, str) and math.isnan(label_number(value)):
            if not (value in _NO_NUMBER if strict else value.strip().casefold() in PLACEHOLDERS):
                return column
            texts.add(value)
    if not texts or all(value is None or (isinstance(value, str) and value in texts) for value in column.values):
        return column
    return Coded(
        [None if isinstance(value, str) and value in texts else value for value in column.values], column.codes
    )


# Checking a text that is not ASCII is slow, and each run of a stream brings the same ones.
_text_label = lru_cache(maxsize=1 << 14)(logged_label)


class Cells:
    """Typed values. Text is a label as it stands, but may spell a number or a flag where one is needed."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits

    def is_empty(self, value: Any) -> bool:
        return value is None or (isinstance(value, str) and not value.strip())

    def moment(self, value: Any) -> Any:
        return None if self.is_empty(value) else value

    def label(self, value: Any, field: str) -> Label:
        # Ids are many, and most are plain texts.
        if type(value) is str and value.strip() and len(value) <= self._limits.max_label_bytes:
            return value if value.isascii() else _text_label(value, field, self._limits)
        if isinstance(value, uuid.UUID | datetime.date | datetime.time):
            value = str(value)
        return logged_label(None if Cells.is_empty(self, value) else value, field, self._limits)

    def number(self, value: Any, field: str, default: float | None = None) -> float:
        if isinstance(value, str) and re.fullmatch(_PLAIN.replace("M", r"\."), value.strip()[:400]):
            value = float(value) if len(value) < 400 else value
        elif isinstance(value, str) and not _is_nothing(value) and _WORD.fullmatch(value.strip()):
            return _word_as_number(value.strip(), field)
        elif isinstance(value, str) and value and _BASE64.fullmatch(value[:400]) and not _is_nothing(value):
            raise Refused(f"{field} must be a finite number; got {quoted(value)}{DECIMAL_REMEDY}")
        return to_number(None if _is_nothing(value) else value, field, default)

    def feature(self, value: Any, field: str, category: bool) -> Any:
        """Many producers write numbers as texts."""
        return float(value) if isinstance(value, str) and not category and _QUANTITY.fullmatch(value) else value

    def flag(self, value: Any, field: str) -> bool:
        value = None if _is_nothing(value) else value
        return to_flag(FLAGS.get(value.strip().casefold(), value) if isinstance(value, str) else value, field)


class TextCells(Cells):
    """Cells of a delimited file. `mark` is its decimal mark, once that is given or some cell has shown it."""

    def __init__(self, limits: Limits, mark: str | None = None, usual_mark: str | None = None) -> None:
        super().__init__(limits)
        self.mark, self._given, self._usual_mark = mark, mark is not None, usual_mark

    def learn_mark(self, texts: Iterable[str]) -> None:
        for text in texts if self.mark is None else ():
            if ("," in text or "." in text) and len(readings := _readings(text.strip())) == 1:
                (self.mark,) = readings
                return

    def is_empty(self, value: Any) -> bool:
        return value is None or value.strip() in _NOTHING

    def label(self, value: Any, field: str) -> Label:
        if self.is_empty(value):
            return super().label(None, field)
        text = value.strip().rstrip("\0")
        if field in _IDS and (self.mark or self._usual_mark) == "," and _GROUPED_BY_POINTS.fullmatch(text):
            text = text.replace(".", "")
        decimal = _DECIMAL_LABEL.fullmatch(text)
        if decimal and decimal[1] in (".", self.mark or self._usual_mark):
            # `3.0` and `2,50` are the labels that the numbers 3 and 2.5 would be in JSON.
            whole, fraction = text[: decimal.start(1)], decimal[2].rstrip("0")
            text = f"{whole}.{fraction}" if fraction else str(int(whole))
        if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text):
            return super().label(int(text), field)
        return super().label(_TRUTHS.get(text.casefold(), text), field)

    def number(self, value: Any, field: str, default: float | None = None) -> float:
        if self.is_empty(value) or _is_nothing(value):
            return to_number(None, field, default)
        text = value.strip()
        readings = _readings(text)
        if self._given or len(set(readings.values())) > 1:
            mark = self.mark or ("." if "." in text and not self._usual_mark else None)
            if mark is None:
                raise Refused(
                    f"{field} {quoted(text)} could be {readings['.']:g} or {readings[',']:g}; "
                    "set --decimal to the decimal mark, '.' or ','"
                )
            if readings and mark not in readings:
                raise Refused(f"{field} {quoted(text)} is no number with the decimal mark {mark!r}; see --decimal")
            readings = {mark: readings[mark]} if readings else {}
        if not readings and _WORD.fullmatch(text):
            return _word_as_number(text, field)
        return to_number(next(iter(readings.values()), text), field)

    def moment(self, value: Any) -> Any:
        is_number = value is not None and self.mark == "," and re.fullmatch(r"[0-9]+,[0-9]+", value.strip())
        return value.replace(",", ".") if is_number else super().moment(value)

    def feature(self, value: Any, field: str, category: bool) -> Any:
        """A number if the cell spells one, and else its text."""
        if self.is_empty(value):
            return None
        if not category and _readings(value.strip()):
            return self.number(value, f"the field {quoted(field)}")
        label = self.label(value, field)
        return float(label) if isinstance(label, int) and abs(label) <= EXACT_IN_A_FLOAT else str(label)

    def flag(self, value: Any, field: str) -> bool:
        return super().flag(None if self.is_empty(value) else str(self.label(value, field)), field)
