"""A small closed grammar of arithmetic and comparisons, worked out on columns. Nothing is ever executed."""

import ast
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any, NamedTuple, Protocol

import numpy as np

from spdstream.data.limits import Refused, quoted

MOST_CHARACTERS, MOST_DEPTH = 2000, 40
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
}  # fmt: skip
_ORDERS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_GRAMMAR = "numbers, 'texts', fields, `odd names`, + - * /, comparisons, in, and, or, not, and the functions "
_QUOTED = re.compile(r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")|`([^`]+)`""")


class _Function(NamedTuple):
    work: Callable[..., Any]
    arguments: range
    usage: str


def _rounded(number: Any, digits: Any = 0.0) -> Any:
    """Halves go away from zero, as in SQL and spreadsheets. 1.005 is a half, though its float is a little less."""
    scale = 10.0 ** np.trunc(digits)
    return np.copysign(np.floor(np.round(np.abs(number) * scale, 9) + 0.5), number) / scale + 0.0


_ONE, _SEVERAL = range(1, 2), range(2, MOST_CHARACTERS)
_FUNCTIONS = {
    "exp": _Function(np.exp, _ONE, "exp(x)"),
    "log": _Function(np.log, _ONE, "log(x), the natural logarithm"),
    "sqrt": _Function(np.sqrt, _ONE, "sqrt(x)"),
    "abs": _Function(np.abs, _ONE, "abs(x)"),
    "min": _Function(lambda *numbers: reduce(np.minimum, numbers), _SEVERAL, "min(x, y, ...), within one row"),
    "max": _Function(lambda *numbers: reduce(np.maximum, numbers), _SEVERAL, "max(x, y, ...), within one row"),
    "round": _Function(_rounded, range(1, 3), "round(x) or round(x, digits)"),
}
_GRAMMAR += ", ".join(_FUNCTIONS)


class Operands(Protocol):
    def numbers(self, name: str) -> np.ndarray:
        """With NaN for a missing value."""

    def texts(self, name: str) -> np.ndarray:
        """As objects, with None for a missing value."""

    def flags(self, name: str) -> np.ndarray: ...


def looks_worked_out(text: str) -> bool:
    return bool(re.search(r"[-+*/<>=!()`]|^\s*not\s|\s(and|or|in)\s", text))


@lru_cache(maxsize=64)
def parsed(text: str) -> "Expression":
    return Expression(text)


class Expression:
    """Arithmetic on a missing value is missing, and a missing value equals nothing.

    >>> Expression("(price - cost) * `units sold` > 0 and shop.kind != 'outlet'").names
    ['price', 'cost', 'units sold', 'shop.kind']
    """

    def __init__(self, text: str) -> None:
        if len(text) > MOST_CHARACTERS:
            raise Refused(f"an expression may have at most {MOST_CHARACTERS:,} characters; got {len(text):,}")
        self._text = text
        self._odd: list[str] = []
        self.names: list[str] = []
        try:
            with warnings.catch_warnings(action="ignore"):
                self._tree = ast.parse(_QUOTED.sub(self._plain_name, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            hint = "; equality is written ==" if re.search(r"(?<![<>=!])=(?!=)", text) else ""
            cause = (
                "it is nested too deeply"
                if "nested" in str(error) or not isinstance(error, SyntaxError)
                else f"it may hold {_GRAMMAR}"
            )
            raise Refused(f"{quoted(text)} is neither a field nor an expression: {cause}{hint}") from None
        self._check(self._tree, 0)
        self.names = list(dict.fromkeys(self.names))

    def numbers(self, operands: Operands, size: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._number(self._tree, operands), size).astype(float)

    def flags(self, operands: Operands, size: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._flag(self._tree, operands), size).astype(bool)

    def _plain_name(self, match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        self._odd.append(match[2])
        return f" __{len(self._odd) - 1} "

    def _name(self, node: ast.AST) -> str | None:
        keys = []
        while isinstance(node, ast.Attribute | ast.Subscript):
            if isinstance(node, ast.Subscript) and not isinstance(node.slice, ast.Constant):
                return None
            keys.append(node.attr if isinstance(node, ast.Attribute) else str(node.slice.value))  # type: ignore[attr-defined]
            node = node.value
        if not isinstance(node, ast.Name) or (not keys and node.id.lower() in ("true", "false")):
            return None
        odd = re.fullmatch(r"__(\d+)", node.id)
        return ".".join([self._odd[int(odd[1])] if odd and int(odd[1]) < len(self._odd) else node.id, *keys[::-1]])

    def _check(self, node: ast.AST, depth: int) -> None:
        if depth > MOST_DEPTH:
            raise Refused(f"an expression may be nested at most {MOST_DEPTH} deep")
        parts: list[Any]
        match node:
            case _ if name := self._name(node):
                self.names.append(name)
                return
            case ast.Name() | ast.Constant(bool() | float()):
                return
            case ast.Constant(int(number)) if abs(number) < 1e300:
                return
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                parts = [left, right]
            case ast.UnaryOp(ast.USub() | ast.UAdd() | ast.Not(), operand):
                parts = [operand]
            case ast.Call(ast.Name(word), arguments, []) if function := _FUNCTIONS.get(word.lower()):
                if len(arguments) not in function.arguments:
                    raise Refused(f"{quoted(self._text)} holds {quoted(ast.unparse(node))}; write {function.usage}")
                parts = arguments
            case ast.BoolOp(_, values):
                parts = values
            case ast.Compare(left, [ast.In() | ast.NotIn()], [ast.Tuple(items) | ast.List(items)]) if items:
                parts = [left, *(item for item in items if not self._compares_texts(left, item))]
            case ast.Compare(left, [ast.Eq() | ast.NotEq()], [right]):
                parts = [
                    side for side, other in ((left, right), (right, left)) if not self._compares_texts(other, side)
                ]
            case ast.Compare(left, ops, rights) if all(type(op) in _ORDERS for op in ops):
                parts = [left, *rights]
            case _:
                raise Refused(f"{quoted(self._text)} holds {quoted(ast.unparse(node))}, but may hold only {_GRAMMAR}")
        for part in parts:
            self._check(part, depth + 1)

    def _compares_texts(self, field: ast.AST, other: ast.AST) -> bool:
        return bool(self._name(field)) and isinstance(other, ast.Constant) and isinstance(other.value, str)

    def _number(self, node: ast.AST, operands: Operands) -> Any:
        match node:
            case _ if name := self._name(node):
                return operands.numbers(name)
            case ast.Name(word):
                return np.float64(word.lower() == "true")
            case ast.Constant(value):
                return np.array(value, float)
            case ast.BinOp(left, op, right):
                return _ARITHMETIC[type(op)](self._number(left, operands), self._number(right, operands))
            case ast.Call(ast.Name(word), arguments):
                return _FUNCTIONS[word.lower()].work(*(self._number(argument, operands) for argument in arguments))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                return self._number(operand, operands) * (-1 if isinstance(op, ast.USub) else 1)
        return np.asarray(self._flag(node, operands), float)

    def _flag(self, node: ast.AST, operands: Operands) -> Any:
        match node:
            case _ if name := self._name(node):
                return operands.flags(name)
            case ast.UnaryOp(ast.Not(), operand):
                return ~self._flag(operand, operands)
            case ast.BoolOp(op, values):
                flags = np.broadcast_arrays(*(self._flag(value, operands) for value in values))
                return np.all(flags, axis=0) if isinstance(op, ast.And) else np.any(flags, axis=0)
            case ast.Compare(left, [ast.In() | ast.NotIn() as op], [ast.Tuple(items) | ast.List(items)]):
                found = np.any(np.broadcast_arrays(*(self._equal(left, item, operands) for item in items)), axis=0)
                return found ^ isinstance(op, ast.NotIn)
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [right]):
                return self._equal(left, right, operands) ^ isinstance(op, ast.NotEq)
            case ast.Compare(left, ops, rights):
                sides = [self._number(side, operands) for side in (left, *rights)]
                tests = (_ORDERS[type(op)](*sides[place : place + 2]) for place, op in enumerate(ops))
                return np.all(np.broadcast_arrays(*tests), axis=0)
        return np.nan_to_num(self._number(node, operands)) != 0

    def _equal(self, left: Any, right: Any, operands: Operands) -> Any:
        for field, other in ((left, right), (right, left)):
            if self._compares_texts(field, other):
                texts = operands.texts(str(self._name(field)))
                return np.equal(texts, None) if other.value == "" else texts == as_label_text(other.value)  # type: ignore[call-overload]
        if (one := self._name(left)) and (two := self._name(right)):
            return (operands.texts(one) == operands.texts(two)) & operands.texts(one).astype(bool)
        return self._number(left, operands) == self._number(right, operands)


def as_label_text(text: str) -> str:
    """A text as the same cell would be read: a flag is 1 or 0, and an accent has one spelling."""
    return {"true": "1", "false": "0"}.get(text.casefold()) or unicodedata.normalize("NFC", text)
