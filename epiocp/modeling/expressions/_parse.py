"""Expressions from text, without running it."""

from __future__ import annotations

import ast
import keyword
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import ModelError, suggestion
from ._constraints import Total, total
from ._expression import UNARY, as_expr

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.MatMult: operator.matmul, ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in (*UNARY, "minimum", "maximum", "abs", "sum")},
    "min": np.minimum,
    "max": np.maximum,
    "Min": np.minimum,
    "Max": np.maximum,
    "ln": np.log,
    "total": total,
}
_ESCAPE = "_keyword_"  # put before a Python keyword, so that it parses as a name
_LONGEST_QUOTE = 200  # characters of a text that does not parse

_CallReader = Callable[[Any, list[Any]], Any]


def parse(source: str, names: Mapping[str, Any], call: _CallReader | None = None) -> Any:
    """Arithmetic on `names`, in Python's syntax. `^` is a power, and a keyword such as `lambda` a name.

    `call(value, arguments)` reads a name that is called with anything but `t`, or returns None.
    """
    python = _as_python(source)
    try:
        tree = ast.parse(python, mode="eval")
        return _ExpressionBuilder(source, names, call).build(tree.body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ModelError(f"`{source[:_LONGEST_QUOTE]}` is not an expression. Write products with `*`.") from None


def _as_python(source: str) -> str:
    """On one line, with `**` for `^`, and with its keywords escaped."""

    def escape(word: re.Match[str]) -> str:
        return _ESCAPE + word[0] if keyword.iskeyword(word[0]) else word[0]

    escaped = re.sub(r"\w+", escape, source)
    return " ".join(escaped.replace("^", "**").split())


@dataclass(frozen=True)
class _ExpressionBuilder:
    """Builds an expression from Python's syntax tree, and refuses every kind of node that it does not list."""

    source: str
    names: Mapping[str, Any]
    call: _CallReader | None

    def build(self, node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value):
                return as_expr(value)
            case ast.Name(id=name):
                return self._look_up(name)
            case ast.Subscript(value=ast.Name(id=group), slice=index):
                index_text = ast.unparse(index).strip("()").replace(" ", "")
                return self._look_up(f"{group}[{index_text}]")
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self.build(left), self.build(right))
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](self.build(operand))
            case ast.Call():
                result = self._build_call(node)
                if result is not None:
                    return result
        text = ast.unparse(node).replace(_ESCAPE, "")
        raise ModelError(f"`{text}` in `{self.source}` is not arithmetic that epiocp knows. Is a `*` missing?")

    def _look_up(self, escaped_name: str) -> Any:
        name = escaped_name.removeprefix(_ESCAPE)
        if name not in self.names:
            raise ModelError(f"`{name}` in `{self.source}` is not known{suggestion(name, self.names)}")
        return self.names[name]

    def _build_call(self, node: ast.Call) -> Any:
        """None, if the call has no meaning."""
        match node:
            case ast.Call(func=ast.Name(id="total"), args=[ast.Name(id="t")]) if "total" in self.names:
                return self.build(node.func)  # the user's own symbol, and not the integral of t
            case ast.Call(func=ast.Name(id=name), keywords=[]) if name in _FUNCTIONS:
                function = _FUNCTIONS[name]
                operand_count = getattr(function, "nin", 1)  # only a ufunc says how many it takes
                if len(node.args) == operand_count:
                    operands = [self.build(arg) for arg in node.args]
                    if isinstance(function, np.ufunc) and any(isinstance(operand, Total) for operand in operands):
                        raise ModelError(
                            f"`{name}` in `{self.source}` cannot take a total, which can only be scaled or added."
                        )
                    return function(*operands)
            case ast.Call(func=ast.Name() | ast.Subscript(), args=[ast.Name(id="t")], keywords=[]):
                return self.build(node.func)  # S(t), as papers write it
            case ast.Call(func=ast.Name() | ast.Subscript(), args=[_, *_], keywords=[]) if self.call:
                return self.call(self.build(node.func), list(map(self.build, node.args)))
        return None
