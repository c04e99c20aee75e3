"""Parses a value as typed on a command line or in a cell into plain data. The text is never executed."""

import ast
import contextlib
import inspect
import re
from typing import Any

from qjax._tables.laws import law_maker
from qjax._tables.quantities import DURATION, PERCENT, SHORT_DURATION, quantity, short_duration


def _data(node: ast.expr) -> Any:
    """Return the plain data that a parsed expression spells. Anything but a literal raises a SyntaxError."""
    match node:
        case ast.Constant(value=int() | float() | str() as value):
            return value
        case ast.Name(id=word):
            return float(word) if word.lower() in ("inf", "nan") else word
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return (-1 if isinstance(sign, ast.USub) else 1) * _number(operand)
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            return _number(left) / _number(right)
        case ast.List(elts=entries) | ast.Tuple(elts=entries):
            return [_data(entry) for entry in entries]
        case ast.Dict(keys=keys, values=entries):
            return {str(key and _data(key)): _data(entry) for key, entry in zip(keys, entries, strict=True)}
        case ast.Call(func=ast.Name(id=kind) | ast.Attribute(attr=kind), args=args, keywords=keywords):
            named = {str(keyword.arg): _data(keyword.value) for keyword in keywords}
            if kind == "dict" and not args:
                return named
            names = list(inspect.signature(law_maker(kind)).parameters)
            if len(args) > len(names) or named.keys() & names[: len(args)] or len(named) < len(keywords):
                raise ValueError(f"{kind} takes {' and '.join(names)}, each once")
            return {"kind": kind} | dict(zip(names, map(_data, args), strict=False)) | named
    raise SyntaxError


def _number(node: ast.expr) -> float:
    value = _data(node)
    if not isinstance(value, int | float):
        raise SyntaxError
    return value


def parse_value(text: str) -> Any:
    """Return a number, `1%`, `0:04:00`, a word or a list as plain data, and `Geometric(mean=4)` as a dict."""
    source = text.strip().replace("−", "-")
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(source)
    if re.fullmatch(SHORT_DURATION, source):
        return short_duration(source)
    source = re.sub(rf"(?<![\w.])(?:{PERCENT}|{DURATION})", lambda word: f"{quantity(word[0])!r}", source)
    if ":" not in source:  # an inline table of TOML, perhaps after the shell has taken its quotes
        source = source.replace("{", "dict(").replace("}", ")")
    try:
        return _data(ast.parse(source, mode="eval").body)
    except (SyntaxError, ArithmeticError, RecursionError, MemoryError):
        raise ValueError(
            f"cannot read {text!r:.80}. Write a number, a list such as [1, 2], or a law such as Geometric(mean=4)"
        ) from None
