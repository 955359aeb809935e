"""The expressions of a rule: read with Python's parser, kept as a tree, and never run as Python."""

import ast
import functools
import operator
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..support.errors import InputError
from ..support.lanes import as_float, isinf

MAX_LENGTH = 1_000  # characters
MAX_DEPTH = 40
NUMBER, NAME = "number", "name"
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
FUNCTIONS = ("min", "max", "abs")
_OPERATORS = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.And: "and",
    ast.Or: "or",
}
_ALLOWED = "an expression has numbers, names, + - * /, comparisons, and, or, not, a if c else b, min, max and abs"


class Node(NamedTuple):
    """A number or a name has itself as its one part. "if" has the condition, and then the two values."""

    kind: str
    parts: tuple[Any, ...]

    @property
    def is_number(self) -> bool:
        return self.kind == NUMBER

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            if isinstance(part, Node):
                yield from part.walk()


def number(value: float) -> Node:
    return Node(NUMBER, (as_float(value),))


ZERO, ONE = number(0), number(1)


@functools.lru_cache(1024)
def names_in(node: Node) -> frozenset[str]:
    return frozenset(each.parts[0] for each in node.walk() if each.kind == NAME)


def syntax_of(text: str) -> ast.expr:
    """Python's own tree. The limit on length comes first, so that no input makes the parser work long."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"it has {len(text):,} characters, and may have {MAX_LENGTH:,}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(text, mode="eval").body
    except SyntaxError as error:
        hint = "; write 0.7 for 70%" * ("%" in text)
        raise InputError(f"{error.msg} at character {error.offset or len(text)}{hint}") from None
    except (ValueError, RecursionError, MemoryError):
        raise InputError("it cannot be read") from None


def refusal(text: str, piece: ast.expr, remedy: str) -> InputError:
    return InputError(f"{ast.get_source_segment(text, piece)!r} at character {piece.col_offset + 1} {remedy}")


@functools.lru_cache(4096)
def parse(text: str) -> Node:
    """Raises InputError, which points at the fault."""
    text = " ".join(text.split())

    def read(piece: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise InputError(f"it is nested more than {MAX_DEPTH} deep")

        def node(kind: str, *parts: ast.expr) -> Node:
            return Node(kind, tuple(read(part, depth + 1) for part in parts))

        match piece:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e100:
                return number(value)
            case ast.Name(id=name) if name not in FUNCTIONS:
                return Node(NAME, (name,))
            case ast.UnaryOp(op=ast.Not()):
                return node("not", piece.operand)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return Node("-" if isinstance(piece.op, ast.USub) else "+", (ZERO, read(piece.operand, depth + 1)))
            case ast.BinOp() if type(piece.op) in _OPERATORS:
                return node(_OPERATORS[type(piece.op)], piece.left, piece.right)
            case ast.BoolOp():
                return node(_OPERATORS[type(piece.op)], *piece.values)
            case ast.Compare() if all(type(op) in _OPERATORS for op in piece.ops):
                sides = [read(side, depth + 1) for side in (piece.left, *piece.comparators)]
                tests = [Node(_OPERATORS[type(op)], (*sides[n : n + 2],)) for n, op in enumerate(piece.ops)]
                # A chain repeats its inner sides, so chains within chains would double the tree each time.
                if any(each.kind in COMPARISONS for side in sides[1:-1] for each in side.walk()):
                    raise refusal(text, piece, "has a comparison inside a chain of them: join them with and")
                return tests[0] if len(tests) == 1 else Node("and", tuple(tests))
            case ast.IfExp():
                return node("if", piece.test, piece.body, piece.orelse)
            case ast.Call(func=ast.Name(id=name), keywords=[]) if name in FUNCTIONS:
                if (len(piece.args) == 1) != (name == "abs") or not piece.args:
                    raise refusal(text, piece, "has the wrong count: abs takes one value, and min and max two or more")
                return node(name, *piece.args)
        raise refusal(text, piece, f"is not allowed: {_ALLOWED}")

    return read(syntax_of(text), 1)


def evaluate(node: Node, names: Mapping[str, Any], xp: Any = np) -> Any:
    """Each name is a number, or an array of the module `xp`. A condition is 0 or 1."""
    if node.kind == NUMBER:
        return node.parts[0]
    if node.kind == NAME:
        return names[node.parts[0]]
    values = [evaluate(part, names, xp) for part in node.parts]
    if all(isinstance(value, float) for value in values):
        with np.errstate(all="ignore"):
            return float(_applied(node.kind, list(map(np.float64, values)), np))
    return _applied(node.kind, values, xp)


_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_TESTS = dict(
    zip(COMPARISONS, (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne), strict=True)
)


def _applied(kind: str, values: list[Any], xp: Any) -> Any:
    if kind in _ARITHMETIC:
        return _ARITHMETIC[kind](*values)
    if kind in _TESTS:
        return 1.0 * _TESTS[kind](*values)
    if kind == "if":
        if isinstance(values[0], float):
            return values[1] if values[0] else values[2]
        return xp.where(values[0] != 0, values[1], values[2])
    if kind == "not":
        return 1.0 * (values[0] == 0)
    if kind == "abs":
        return xp.abs(values[0])
    if kind in ("and", "or"):
        values = [1.0 * (value != 0) for value in values]
    pairwise: Callable[[Any, Any], Any] = xp.minimum if kind in ("min", "and") else xp.maximum
    return functools.reduce(pairwise, values)


def substituted(node: Node, values: Mapping[str, float]) -> Node:
    """With numbers for those names, and all that they decide worked out."""
    if node.kind == NAME and node.parts[0] in values:
        return number(values[node.parts[0]])
    if node.kind in (NUMBER, NAME):
        return node
    kind, parts = node.kind, tuple(substituted(part, values) for part in node.parts)
    known = [part.parts[0] for part in parts if part.is_number]
    if len(known) == len(parts):
        return number(evaluate(Node(kind, parts), {}))
    if kind == "if" and parts[0].is_number:
        return parts[1] if parts[0].parts[0] else parts[2]
    if kind in ("and", "or"):
        if any(bool(value) == (kind == "or") for value in known):
            return number(kind == "or")
        return Node(kind, tuple(part for part in parts if not part.is_number))
    if kind == "*" and 0 in known:
        return ZERO
    if kind in COMPARISONS and known and isinf(known[0]):
        # A level of none is never reached.
        return number(evaluate(Node(kind, tuple(part if part.is_number else ZERO for part in parts)), {}))
    return Node(kind, parts)
