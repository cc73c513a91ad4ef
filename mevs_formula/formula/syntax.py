"""R's expression syntax, with Python's spellings beside it, read into Python syntax trees.

R ranks its operators differently (``&`` below ``>``, ``%in%`` above ``*``), so the text cannot be
handed to Python's parser after substitutions.
"""

import ast
import re
from collections.abc import Callable
from typing import Any, NoReturn

from ..exceptions import MEVSError

TOKEN = re.compile(
    r"""\s*(?:
    (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)
  | (?P<name>(?:[^\W\d]|\.)[\w.]*)
  | (?P<quoted>`[^`]+`)
  | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
  | (?P<operator>%in%|%%|%/%|\*\*|//|::|[<>=!]=|&&|\|\||[-+*/^:%<>&|!~=,()\[\]{}])
    )""",
    re.VERBOSE,
)
#: ``:`` has no Python counterpart, so the otherwise unused ``@`` carries it.
Colon = ast.MatMult

_NOT, _COMPARISON, _SIGN = 3, 4, 9
BINARY: dict[str, tuple[int, Any]] = {
    **dict.fromkeys(["|", "||", "or"], (1, ast.BitOr)),
    **dict.fromkeys(["&", "&&", "and"], (2, ast.BitAnd)),
    "<": (_COMPARISON, ast.Lt),
    "<=": (_COMPARISON, ast.LtE),
    ">": (_COMPARISON, ast.Gt),
    ">=": (_COMPARISON, ast.GtE),
    "==": (_COMPARISON, ast.Eq),
    "!=": (_COMPARISON, ast.NotEq),
    "+": (5, ast.Add),
    "-": (5, ast.Sub),
    "*": (6, ast.Mult),
    "/": (6, ast.Div),
    "//": (6, ast.FloorDiv),
    "%": (6, ast.Mod),
    "%%": (7, ast.Mod),
    "%/%": (7, ast.FloorDiv),
    **dict.fromkeys(["%in%", "in"], (7, ast.In)),
    ":": (8, Colon),
    **dict.fromkeys(["^", "**"], (10, ast.Pow)),
}
PREFIX: dict[str, tuple[int, type]] = {
    "-": (_SIGN, ast.USub),
    "+": (_SIGN, ast.UAdd),
    "~": (_SIGN, ast.Invert),
    **dict.fromkeys(["!", "not"], (_NOT, ast.Invert)),
}
CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "NULL": None, "None": None}


def name_node(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


def call_node(function: str, *args: ast.expr) -> ast.Call:
    return ast.Call(name_node(function), list(args), [])


def text_of(node: ast.AST) -> str:
    return node.id if isinstance(node, ast.Name) else ast.unparse(node)


def called(node: ast.AST) -> str | None:
    """The function's name, if ``node`` is a call."""
    return text_of(node.func) if isinstance(node, ast.Call) else None


def names_in(*nodes: ast.AST) -> list[str]:
    """The names used as values, not as functions, each once."""
    if len(nodes) == 1 and isinstance(nodes[0], ast.Name | ast.Constant):
        return [nodes[0].id] if isinstance(nodes[0], ast.Name) else []
    walked = [child for node in nodes for child in ([node] if isinstance(node, ast.Name) else ast.walk(node))]
    functions = {id(child.func) for child in walked if isinstance(child, ast.Call)}
    return list(dict.fromkeys(n.id for n in walked if isinstance(n, ast.Name) and id(n) not in functions))


def rewrite(node: ast.expr, rule: Callable[[ast.expr], ast.expr | None]) -> ast.expr:
    """A copy in which each outermost value that ``rule`` answers for is replaced by the answer."""
    if (replacement := rule(node)) is not None:
        return replacement
    if isinstance(node, ast.Name):
        return node

    def copy(part: object) -> object:
        if isinstance(part, list):
            return [copy(item) for item in part]
        if isinstance(part, ast.keyword):
            return ast.keyword(part.arg, rewrite(part.value, rule))
        return rewrite(part, rule) if isinstance(part, ast.expr) else part

    fields = {
        field: part if field == "func" and isinstance(part, ast.Name) else copy(part)
        for field, part in ast.iter_fields(node)
    }
    return type(node)(**fields)  # type: ignore[arg-type]


def summands(node: ast.expr) -> list[tuple[int, ast.expr]]:
    """A sum as (sign, operand) pairs. A loop, because a long formula is deeper than Python's stack."""
    pairs = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        pairs.append((1 if isinstance(node.op, ast.Add) else -1, node.right))
        node = node.left
    return [(1, node), *reversed(pairs)]


class Parser:
    """A parser of formulas. ``is_name`` says whether a dotted word is one name (``body.mass``) or not (``np.log``)."""

    def __init__(self, text: str, is_name: Callable[[str], bool]) -> None:
        self.text, self.is_name = text.rstrip(), is_name
        self.tokens: list[tuple[str, str, int]] = []
        self.index = position = 0
        while position < len(self.text):
            match = TOKEN.match(self.text, position)
            if match is None:
                self._fail(len(self.text) - len(self.text[position:].lstrip()))
            kind = str(match.lastgroup)
            self.tokens.append((kind, match[kind], match.start(kind)))
            position = match.end()
        self.tokens.append(("end", "", len(self.text)))

    def formula(self) -> tuple[ast.expr, ast.expr]:
        words = [word for _, word, _ in self.tokens]
        if "~" not in words or words[0] == "~":
            raise MEVSError(f"The formula {self.text!r} has no response. Write it as 'y ~ terms'.")
        left = self._expression(0)
        self._expect("~")
        right = self._expression(0)
        self._expect("")
        return left, right

    def _fail(self, position: int | None = None) -> NoReturn:
        position = self.tokens[self.index][2] if position is None else position
        rest = self.text[position:]
        if not rest:
            raise MEVSError(f"The formula {self.text!r} ends too early. Look for an unclosed bracket.")
        raise MEVSError(
            f"Cannot read the formula at character {position + 1}, {rest[:25]!r}. Look for a missing "
            f"operator or bracket. Name columns directly (no $), in backticks if they hold spaces or symbols."
        )

    def _accept(self, word: str) -> bool:
        found = self.tokens[self.index][1] == word
        self.index += found and word != ""
        return found

    def _expect(self, word: str) -> None:
        if not self._accept(word):
            self._fail()

    def _expression(self, floor: int) -> ast.expr:
        left = self._operand()
        compared = False
        while (word := self.tokens[self.index][1]) in BINARY and BINARY[word][0] > floor:
            rank, operator = BINARY[word]
            if compared and rank == _COMPARISON:
                raise MEVSError("Comparisons do not chain in a formula. Write a < x & x < b.")
            compared = rank == _COMPARISON
            self.index += 1
            right = self._expression(rank - 1 if operator is ast.Pow else rank)
            if issubclass(operator, ast.cmpop):
                left = ast.Compare(left, [operator()], [right])
            else:
                left = ast.BinOp(left, operator(), right)
        return left

    def _operand(self) -> ast.expr:
        word = self.tokens[self.index][1]
        if word in PREFIX:
            self.index += 1
            rank, operator = PREFIX[word]
            return ast.UnaryOp(operator(), self._expression(rank))
        node = self._atom()
        while True:
            kind, word, _ = self.tokens[self.index]
            if isinstance(node, ast.Name | ast.Attribute) and self._accept("("):
                node = ast.Call(node, *self._arguments(")"))
            elif self._accept("["):
                node = ast.Subscript(node, self._expression(0), ast.Load())
                self._expect("]")
            elif kind == "name" and re.match(r"\.\w", word):
                self.index += 1
                node = _attributes(node, word.split(".")[1:])
            else:
                return node

    def _atom(self) -> ast.expr:
        kind, word, position = self.tokens[self.index]
        self.index += 1
        if kind == "number":
            return ast.Constant(int(word) if (word := word.rstrip("L")).isdigit() else float(word))
        if kind == "string":
            return ast.Constant(re.sub(r"\\([\\'\"])", r"\1", word[1:-1]))
        if kind == "quoted":
            return name_node(word[1:-1])
        if kind == "name":
            return self._atom() if self._accept("::") else self._name(word)
        if word == "[":
            return ast.List(self._arguments("]")[0], ast.Load())
        if word == "{":
            return self._mapping() or call_node("I", *self._arguments("}")[0])
        if word == "(":
            items, keywords = self._arguments(")")
            if items and not keywords:
                return items[0] if len(items) == 1 else ast.Tuple(items, ast.Load())
        self._fail(position)

    def _mapping(self) -> ast.Dict | None:
        """Python's ``{1: 0, 2: 1}``, if that is what follows the brace."""
        start, mapping = self.index, ast.Dict([], [])
        while not self._accept("}"):
            key = self._expression(BINARY[":"][0])
            if not self._accept(":"):
                self.index = start
                return None
            mapping.keys.append(key)
            mapping.values.append(self._expression(0))
            self._accept(",")
        return mapping

    def _name(self, word: str) -> ast.expr:
        if word in CONSTANTS:
            return ast.Constant(CONSTANTS[word])
        parts = word.split(".")
        for length in range(len(parts), 0, -1):
            if self.is_name(head := ".".join(parts[:length])):
                return _attributes(name_node(head), parts[length:])
        return name_node(word)

    def _arguments(self, closing: str) -> tuple[list[ast.expr], list[ast.keyword]]:
        args: list[ast.expr] = []
        keywords: list[ast.keyword] = []
        while not self._accept(closing):
            kind, word, _ = self.tokens[self.index]
            if kind == "name" and self.tokens[self.index + 1][1] == "=":
                if any(keyword.arg == word for keyword in keywords):
                    raise MEVSError(f"{word}= is given twice in one call. Keep one.")
                self.index += 2
                keywords.append(ast.keyword(word, self._expression(0)))
            else:
                args.append(self._expression(0))
            if not self._accept(","):
                self._expect(closing)
                break
        return args, keywords


def _attributes(node: ast.expr, names: list[str]) -> ast.expr:
    for name in names:
        node = ast.Attribute(node, name, ast.Load())
    return node
