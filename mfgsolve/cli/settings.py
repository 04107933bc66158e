"""Reads `--set NAME=VALUE`, by the type of the parameter."""

from __future__ import annotations

import ast
import contextlib
import dataclasses
import re
from collections.abc import Sequence
from typing import Any

from mfgsolve.economies.base import Economy
from mfgsolve.support import validation as check

TRUTHS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


def _evaluated(node: ast.expr) -> object:
    """Return a literal in which numbers may be fractions, and text needs no quotes."""
    if isinstance(node, ast.Tuple | ast.List):
        return (tuple if isinstance(node, ast.Tuple) else list)(map(_evaluated, node.elts))
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        return ast.literal_eval(node.left) / ast.literal_eval(node.right)
    if isinstance(node, ast.Name):
        return {"true": True, "false": False, "none": None}.get(node.id.lower(), node.id)
    return ast.literal_eval(node)


def _value(name: str, text: str, field: dataclasses.Field[object] | None) -> object:
    words = set(re.findall(r"\w+", str(field.type))) | {type(field.default).__name__} if field else set()
    listed = words & {"Sequence", "tuple", "Tuple", "list", "List", "ArrayLike", "ndarray"}
    if text.lower() == "none" and words & {"None", "NoneType", "Optional"}:
        return None
    if "bool" in words and not listed:
        check.require(text.lower() in TRUTHS, name, text, "give true or false")
        return TRUTHS[text.lower()]
    if "str" in words and not listed:
        return text[1:-1] if text[0] == text[-1] and text[0] in "'\"" and len(text) > 1 else text
    value: object = tuple(part.strip() for part in text.split(",")) if listed else text
    with contextlib.suppress(ValueError, SyntaxError, TypeError, ZeroDivisionError):
        value = _evaluated(ast.parse(text, mode="eval").body)
    if listed:
        return value if isinstance(value, tuple | list) else (value,)
    if words & {"float", "int"} and isinstance(value, tuple) and re.fullmatch(r"-?\d+,\d+", text):
        raise check.refusal(name, text, "give one number, with a decimal point")
    if "float" in words:
        return check.number(name, value) if isinstance(value, str | bool) else value
    if "int" in words:
        check.require(check.number(name, value) % 1 == 0, name, value, "give a whole number")
        return int(check.number(name, value))
    return value


def settings(assignments: Sequence[str], kind: type[Economy] | None = None) -> dict[str, Any]:
    """Return the parameters of a class of economy. A number may be a fraction such as 1/3, also in a list."""
    fields = {field.name: field for field in dataclasses.fields(kind) if field.init} if kind else {}
    values: dict[str, object] = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        check.require(name and equals and text, "--set", assignment, "give NAME=VALUE, as in gamma=3")
        values[name] = _value(name, text, fields.get(name))
    required = (name for name, f in fields.items() if f.default is f.default_factory is dataclasses.MISSING)
    if (missing := [name for name in required if name not in values]) and set(values) <= set(fields):
        raise check.refusal("--set", list(assignments), f"{', '.join(missing)} has no default; add {missing[0]}=VALUE")
    return values
