"""R's expression syntax, with Python's spellings beside it, read into Python syntax trees.

R ranks its operators differently (``&`` below ``>``, ``%in%`` above ``*``), so the text cannot be
handed to Python's parser after substitutions.
"""

import ast
import re
from collections.abc import Callable
from typing import NamedTuple, NoReturn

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

#: R's precedence, from the loosest operators to the tightest. ``_WHOLE`` is looser than any, and so admits them all.
_WHOLE, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _COLON, _SIGN, _POWER = range(11)
#: Each operator's precedence and node.
BINARY: dict[str, tuple[int, type[ast.operator] | type[ast.cmpop]]] = {
    "|": (_OR, ast.BitOr),
    "||": (_OR, ast.BitOr),
    "or": (_OR, ast.BitOr),
    "&": (_AND, ast.BitAnd),
    "&&": (_AND, ast.BitAnd),
    "and": (_AND, ast.BitAnd),
    "<": (_COMPARISON, ast.Lt),
    "<=": (_COMPARISON, ast.LtE),
    ">": (_COMPARISON, ast.Gt),
    ">=": (_COMPARISON, ast.GtE),
    "==": (_COMPARISON, ast.Eq),
    "!=": (_COMPARISON, ast.NotEq),
    "+": (_SUM, ast.Add),
    "-": (_SUM, ast.Sub),
    "*": (_PRODUCT, ast.Mult),
    "/": (_PRODUCT, ast.Div),
    "//": (_PRODUCT, ast.FloorDiv),
    "%": (_PRODUCT, ast.Mod),
    "%%": (_SPECIAL, ast.Mod),
    "%/%": (_SPECIAL, ast.FloorDiv),
    "%in%": (_SPECIAL, ast.In),
    "in": (_SPECIAL, ast.In),
    ":": (_COLON, Colon),
    "^": (_POWER, ast.Pow),
    "**": (_POWER, ast.Pow),
}
PREFIX: dict[str, tuple[int, type]] = {
    "-": (_SIGN, ast.USub),
    "+": (_SIGN, ast.UAdd),
    "~": (_SIGN, ast.Invert),
    "!": (_NOT, ast.Invert),
    "not": (_NOT, ast.Invert),
}
CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "NULL": None, "None": None}


def name_node(name: str) -> ast.Name:
    """The expression that is just that name, which may be any text."""
    return ast.Name(name, ast.Load())


def call_node(function: str, *args: ast.expr) -> ast.Call:
    """The expression that calls that function on unnamed arguments."""
    return ast.Call(name_node(function), list(args), [])


def text_of(node: ast.AST) -> str:
    """An expression's text in Python's spelling. It labels terms and learnt state, so it is in the saved format."""
    if isinstance(node, ast.Name):
        return node.id
    return ast.unparse(node)


def called(node: ast.AST) -> str | None:
    """The function's name, if ``node`` is a call."""
    if isinstance(node, ast.Call):
        return text_of(node.func)
    return None


def names_in(*nodes: ast.AST) -> list[str]:
    """The names used as values, not as functions, each once."""
    # Most expressions are a bare name or number, and a wide formula has thousands, so those are not walked.
    match nodes:
        case [ast.Name(name)]:
            return [name]
        case [ast.Constant()]:
            return []
    parts: list[ast.AST] = []
    for node in nodes:
        if isinstance(node, ast.Name):
            parts.append(node)
        else:
            parts.extend(ast.walk(node))
    functions = {part.func for part in parts if isinstance(part, ast.Call)}
    names = [part.id for part in parts if isinstance(part, ast.Name) and part not in functions]
    return list(dict.fromkeys(names))


def rewrite(node: ast.expr, rule: Callable[[ast.expr], ast.expr | None]) -> ast.expr:
    """A copy in which each outermost value that ``rule`` answers for is replaced by the answer."""
    replacement = rule(node)
    if replacement is not None:
        return replacement
    if isinstance(node, ast.Name):
        return node

    def copy(part: object) -> object:
        if isinstance(part, list):
            return [copy(item) for item in part]
        if isinstance(part, ast.keyword):
            return ast.keyword(part.arg, rewrite(part.value, rule))
        if isinstance(part, ast.expr):
            return rewrite(part, rule)
        return part

    fields = dict(ast.iter_fields(node))
    for field, part in fields.items():
        is_function_name = field == "func" and isinstance(part, ast.Name)
        if not is_function_name:
            fields[field] = copy(part)
    return type(node)(**fields)


def summands(node: ast.expr) -> list[tuple[int, ast.expr]]:
    """A sum as (sign, operand) pairs. A loop, because a long formula is deeper than Python's stack."""
    pairs = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        sign = 1 if isinstance(node.op, ast.Add) else -1
        pairs.append((sign, node.right))
        node = node.left
    return [(1, node), *reversed(pairs)]


class _Token(NamedTuple):
    """One word of a formula."""

    #: The group of ``TOKEN`` that it matched, or "end".
    kind: str
    word: str
    #: Where it starts in the text.
    position: int


class Parser:
    """A parser of formulas. ``is_name`` says whether a dotted word is one name (``body.mass``) or not (``np.log``)."""

    def __init__(self, text: str, is_name: Callable[[str], bool]) -> None:
        self.text = text.rstrip()
        self.is_name = is_name
        self.tokens = self._tokenise()
        self.index = 0

    def formula(self) -> tuple[ast.expr, ast.expr]:
        """The left and right sides."""
        words = [token.word for token in self.tokens]
        if "~" not in words or words[0] == "~":
            raise MEVSError(f"The formula {self.text!r} has no response. Write it as 'y ~ terms'.")
        left = self._expression(_WHOLE)
        self._expect("~")
        right = self._expression(_WHOLE)
        if self._next.kind != "end":
            self._fail(self._next.position)
        return left, right

    def _tokenise(self) -> list[_Token]:
        tokens = []
        position = 0
        while position < len(self.text):
            match = TOKEN.match(self.text, position)
            if match is None:
                unread = self.text[position:].lstrip()
                self._fail(len(self.text) - len(unread))
            kind = str(match.lastgroup)
            tokens.append(_Token(kind, match[kind], match.start(kind)))
            position = match.end()
        tokens.append(_Token("end", "", len(self.text)))
        return tokens

    def _fail(self, position: int) -> NoReturn:
        rest = self.text[position:]
        if not rest:
            raise MEVSError(f"The formula {self.text!r} ends too early. Look for an unclosed bracket.")
        raise MEVSError(
            f"Cannot read the formula at character {position + 1}, {rest[:25]!r}. Look for a missing "
            f"operator or bracket. Name columns directly (no $), in backticks if they hold spaces or symbols."
        )

    @property
    def _next(self) -> _Token:
        return self.tokens[self.index]

    def _take(self) -> _Token:
        token = self._next
        self.index += 1
        return token

    def _accept(self, word: str) -> bool:
        """Take the next token if it is that word, and say whether it was."""
        if self._next.word != word:
            return False
        self.index += 1
        return True

    def _expect(self, word: str) -> None:
        if not self._accept(word):
            self._fail(self._next.position)

    def _expression(self, floor: int) -> ast.expr:
        """The longest expression whose operators bind tighter than ``floor``."""
        left = self._operand()
        previous = _WHOLE
        while self._next.word in BINARY:
            precedence, operator = BINARY[self._next.word]
            if precedence <= floor:
                break
            if precedence == _COMPARISON and previous == _COMPARISON:
                raise MEVSError("Comparisons do not chain in a formula. Write a < x & x < b.")
            previous = precedence
            self.index += 1
            if operator is ast.Pow:
                # Powers alone group from the right: a^b^c is a^(b^c).
                precedence -= 1
            right = self._expression(precedence)
            if issubclass(operator, ast.cmpop):
                left = ast.Compare(left, [operator()], [right])
            else:
                left = ast.BinOp(left, operator(), right)
        return left

    def _operand(self) -> ast.expr:
        """A prefix operator with its operand, or an atom with the calls, subscripts and attributes that follow it."""
        if self._next.word in PREFIX:
            precedence, operator = PREFIX[self._take().word]
            return ast.UnaryOp(operator(), self._expression(precedence))
        node = self._atom()
        while True:
            if isinstance(node, ast.Name | ast.Attribute) and self._accept("("):
                args, keywords = self._arguments(")")
                node = ast.Call(node, args, keywords)
            elif self._accept("["):
                node = ast.Subscript(node, self._expression(_WHOLE), ast.Load())
                self._expect("]")
            elif self._next.kind == "name" and re.match(r"\.\w", self._next.word):
                names = self._take().word.removeprefix(".").split(".")
                node = _attributes(node, names)
            else:
                return node

    def _atom(self) -> ast.expr:
        """A number, a string, a name, or something in brackets."""
        kind, word, position = self._take()
        if kind == "number":
            return ast.Constant(_number(word))
        if kind == "string":
            return ast.Constant(_unescaped(word[1:-1]))
        if kind == "quoted":
            return name_node(word[1:-1])
        if kind == "name":
            if self._accept("::"):
                # The package in splines::ns is ignored.
                return self._atom()
            return self._name(word)
        if word == "[":
            items, _ = self._arguments("]")
            return ast.List(items, ast.Load())
        if word == "{":
            mapping = self._mapping()
            if mapping is not None:
                return mapping
            # formulaic's {a + b} is I(a + b).
            items, _ = self._arguments("}")
            return call_node("I", *items)
        if word == "(":
            items, keywords = self._arguments(")")
            if keywords or not items:
                self._fail(position)
            if len(items) == 1:
                return items[0]
            return ast.Tuple(items, ast.Load())
        self._fail(position)

    def _mapping(self) -> ast.Dict | None:
        """Python's ``{1: 0, 2: 1}``, if that is what follows the brace."""
        start = self.index
        mapping = ast.Dict([], [])
        while not self._accept("}"):
            key = self._expression(_COLON)
            if not self._accept(":"):
                self.index = start
                return None
            mapping.keys.append(key)
            mapping.values.append(self._expression(_WHOLE))
            self._accept(",")
        return mapping

    def _name(self, word: str) -> ast.expr:
        """A dotted word as its longest beginning that is a name, with the rest as attributes."""
        if word in CONSTANTS:
            return ast.Constant(CONSTANTS[word])
        parts = word.split(".")
        for length in range(len(parts), 0, -1):
            head = ".".join(parts[:length])
            if self.is_name(head):
                return _attributes(name_node(head), parts[length:])
        return name_node(word)

    def _arguments(self, closing: str) -> tuple[list[ast.expr], list[ast.keyword]]:
        """The unnamed and the named arguments, up to and including the closing bracket."""
        args: list[ast.expr] = []
        keywords: list[ast.keyword] = []
        while not self._accept(closing):
            kind, word, _ = self._next
            if kind == "name" and self.tokens[self.index + 1].word == "=":
                if any(keyword.arg == word for keyword in keywords):
                    raise MEVSError(f"{word}= is given twice in one call. Keep one.")
                self.index += 2
                keywords.append(ast.keyword(word, self._expression(_WHOLE)))
            else:
                args.append(self._expression(_WHOLE))
            if not self._accept(","):
                self._expect(closing)
                break
        return args, keywords


def _number(word: str) -> int | float:
    digits = word.rstrip("L")
    if digits.isdigit():
        return int(digits)
    return float(digits)


def _unescaped(text: str) -> str:
    """The text without the backslash before a quote or another backslash."""
    return re.sub(r"\\([\\'\"])", r"\1", text)


def _attributes(node: ast.expr, names: list[str]) -> ast.expr:
    for name in names:
        node = ast.Attribute(node, name, ast.Load())
    return node
