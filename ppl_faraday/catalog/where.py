"""Conditions on a table's columns, such as `snr >= 8 and good`. They are parsed, never run."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from astropy.table import Column

from ppl_faraday._types import Mask
from ppl_faraday.catalog.measurements import Numbers, as_floats
from ppl_faraday.catalog.values import as_flags, as_text, is_numeric
from ppl_faraday.errors import InputError

#: A condition's characters and nodes: beyond any real one, and within Python's recursion limit.
_LONGEST, _MOST_PARTS = 2000, 300
_TOKEN = re.compile(
    r"""(?P<text>"[^"\\]*"|'[^'\\]*')|`(?P<quoted>[^`]+)`|(?P<name>[^\W\d][\w.]*)|"""
    r"""[\d.]+(?:[eE][-+]?\d+)?|&&|\|\||<>|[<>=!]=|\S"""
)
_SPELLINGS = {
    **dict.fromkeys(("and", "&", "&&"), "and"),
    **dict.fromkeys(("or", "|", "||"), "or"),
    **dict.fromkeys(("not", "~", "!"), "not"),
    **{"=": "==", "<>": "!=", "≥": ">=", "≤": "<=", "−": "-"},
    **{"in": "in", "abs": "abs", "true": "True", "false": "False"},
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ARITHMETIC = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
_HELP = "Write it as in \"snr >= 8 and type != 'SNR'\", with `backticks` around an odd name."


@dataclass(frozen=True)
class Condition:
    """A parsed condition, whose tree calls its columns `_0`, `_1` and so on."""

    text: str
    columns: tuple[str, ...]
    tree: ast.expr

    @classmethod
    def parse(cls, text: str) -> "Condition":
        """Refuse anything but comparisons, `in`, `and`, `or`, `not`, + − * / and `abs`."""
        if not isinstance(text, str) or len(text) > _LONGEST:
            raise InputError(f"--where takes text of up to {_LONGEST} characters.")
        columns: dict[str, int] = {}

        def standard(token: re.Match[str]) -> str:
            spelled = _SPELLINGS.get(token[0].lower())
            if not spelled and (name := token["quoted"] or token["name"]):
                return f" _{columns.setdefault(name, len(columns))} "
            return f" {spelled or token[0]} "

        try:
            if "#" in re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "", text):
                raise SyntaxError
            tree = ast.parse(_TOKEN.sub(standard, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise InputError(f"--where cannot read {text!r}. {_HELP}") from error
        try:
            if not columns or len(list(ast.walk(tree))) > _MOST_PARTS:
                raise TypeError
            # The evaluation refuses whatever it does not know, even for columns without rows.
            empty = {f"_{k}": Column([], dtype=float) for k in range(len(columns))}
            with np.errstate(all="ignore"):
                _Evaluation(empty, []).truth(tree)
        except (TypeError, KeyError, ValueError, OverflowError) as error:
            raise InputError(
                f"--where allows only simple tests of columns, not {text!r}. {_HELP}"
            ) from error
        return cls(text, tuple(columns), tree)

    def holds(self, columns: Mapping[str, Any], warnings: list[str]) -> Mask:
        """The rows that meet it. A test of a missing value is neither true nor false.

        Args:
            warnings: gains one for any column of numbers that has some other cells.
        """
        named = {f"_{k}": columns[name] for k, name in enumerate(self.columns)}
        try:
            with np.errstate(all="ignore"):
                truth = _Evaluation(named, warnings).truth(self.tree)
        except InputError as error:
            raise InputError(f"--where {self.text!r}: {error}") from error
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"--where cannot apply {self.text!r}. {_HELP}") from error
        return np.broadcast_to(truth == _TRUE, len(named["_0"]))


# Truth has three values, in an order that makes `and` the smaller of two and `or` the larger.
_FALSE, _UNKNOWN, _TRUE = np.int8(-1), np.int8(0), np.int8(1)


def _known(truth: Any, missing: Any) -> Any:
    return np.where(missing, _UNKNOWN, np.where(truth, _TRUE, _FALSE))


@dataclass(frozen=True)
class _Evaluation:
    columns: Mapping[str, Any]
    warnings: list[str]

    def truth(self, node: ast.expr) -> Any:
        match node:
            case ast.BoolOp(op, values):
                join = np.minimum if isinstance(op, ast.And) else np.maximum
                return reduce(join, map(self.truth, values))
            case ast.UnaryOp(ast.Not(), operand):
                return -self.truth(operand)
            case ast.Compare(left, ops, others):
                return reduce(np.minimum, map(self._compare, [left, *others], ops, others))
            case ast.Constant(bool(value)):
                return _known(value, False)
            case ast.Name(name) if name in self.columns:
                column = self.columns[name]
                return _known(as_flags(column), self._missing(column))
        raise TypeError

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Any:
        if isinstance(op, ast.In | ast.NotIn):
            options = getattr(right, "elts", [right])
            is_member = reduce(
                np.maximum, [self._compare(left, ast.Eq(), option) for option in options]
            )
            return is_member if isinstance(op, ast.In) else -is_member
        compare: Callable[[Any, Any], Any] = _COMPARISONS[type(op)]
        constants = [side.value for side in (left, right) if isinstance(side, ast.Constant)]
        if any(isinstance(value, bool) for value in constants):
            one, other = self.truth(left), self.truth(right)
            return _known(compare(one, other), one * other == _UNKNOWN)
        if any(isinstance(value, str) for value in constants):
            return _known(compare(self._text(left), self._text(right)), False)
        one, other = self._number(left), self._number(right)
        return _known(compare(one, other), (one != one) | (other != other))

    @staticmethod
    def _missing(column: Any) -> Any:
        if column.dtype.kind == "b":
            return np.ma.getmaskarray(column)
        return np.isnan(as_floats(column)[0]) if is_numeric(column) else as_text(column) == ""

    def _text(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(str(value)):
                return value.strip().lower()
            case ast.Name(name) if name in self.columns:
                return np.strings.lower(as_text(self.columns[name]))
        raise TypeError

    def _number(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(int(value) | float(value)):
                return value
            case ast.Name(name) if name in self.columns:
                return self._column(self.columns[name])
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                value = self._number(operand) * (1 if isinstance(operand, ast.Constant) else 1.0)
                return -value if isinstance(op, ast.USub) else value
            case ast.BinOp(left, op, right):
                return _ARITHMETIC[type(op)](self._number(left), self._number(right), dtype=float)
            case ast.Call(ast.Name("abs"), [argument], []):
                return abs(self._number(argument))
        raise TypeError

    def _column(self, column: Any) -> Any:
        """In its own type where that serves, so that 0.7 equals a 0.7 of single precision."""
        if np.asarray(column).dtype.kind == "b":
            return np.where(np.ma.getmaskarray(column), np.nan, np.asarray(column))
        found = Numbers.of(column)
        found.convert()
        found.name_unreadable("Put text to compare with in quotes.")
        values = found.values
        self.warnings.extend(text for text in found.warnings if text not in self.warnings)
        if is_numeric(column) and (column.dtype.kind == "f" or not np.isnan(values).any()):
            return (
                values.astype(column.dtype)
                if column.dtype.kind == "f"
                else np.ravel(np.asarray(column))
            )
        return values
