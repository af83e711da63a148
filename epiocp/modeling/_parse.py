"""Expressions from text, without running it."""

from __future__ import annotations

import ast
import keyword
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._errors import ModelError, suggestion
from ._constraints import total
from ._expression import UNARY, as_expr

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.MatMult: operator.matmul, ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
_FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in (*UNARY, "minimum", "maximum", "abs", "sum")}
_FUNCTIONS |= {"min": np.minimum, "max": np.maximum, "Min": np.minimum, "Max": np.maximum, "ln": np.log, "total": total}
_ESCAPE = "_keyword_"


def parse(source: str, names: Mapping[str, Any], call: Callable[[Any, list[Any]], Any] | None = None) -> Any:
    """Arithmetic on `names`, in Python's syntax. `^` is a power, and a keyword such as `lambda` a name.

    `call(value, arguments)` reads a name that is called with anything but `t`, or returns None.
    """
    escaped = re.sub(r"\w+", lambda m: _ESCAPE + m[0] if keyword.iskeyword(m[0]) else m[0], source)

    def build(node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value):
                return as_expr(value)
            case ast.Name(id=name):
                name = name.removeprefix(_ESCAPE)
                if name not in names:
                    raise ModelError(f"`{name}` in `{source}` is not known{suggestion(name, names)}")
                return names[name]
            case ast.Subscript(value=ast.Name(id=name), slice=index):
                return build(ast.Name(f"{name}[{ast.unparse(index).strip('()').replace(' ', '')}]"))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](build(left), build(right))
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](build(operand))
            case ast.Call(func=ast.Name(id="total") as name_node, args=[ast.Name(id="t")]) if "total" in names:
                return build(name_node)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in _FUNCTIONS:
                if len(args) == getattr(_FUNCTIONS[name], "nin", 1):
                    return _FUNCTIONS[name](*map(build, args))
            case ast.Call(func=ast.Name() | ast.Subscript() as name_node, args=[ast.Name(id="t")], keywords=[]):
                return build(name_node)  # S(t), as papers write it
            case ast.Call(func=ast.Name() | ast.Subscript() as name_node, args=[_, *_] as args, keywords=[]) if call:
                if (result := call(build(name_node), list(map(build, args)))) is not None:
                    return result
        part = ast.unparse(node).replace(_ESCAPE, "")
        raise ModelError(f"`{part}` in `{source}` is not arithmetic that epiocp knows. Is a `*` missing?")

    try:
        return build(ast.parse(" ".join(escaped.replace("^", "**").split()), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ModelError(f"`{source[:200]}` is not an expression. Write products with `*`.") from None
