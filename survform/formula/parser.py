"""A Pratt parser for the part of R's grammar that formulas use.

The text is cut into tokens by one regular expression. Each operator has a *binding power*, in the
order of R's help page ?Syntax. To read an expression, read one operand, and then take in operators
for as long as they bind more tightly than the one to the left (Pratt 1973).

A run of operators of equal power becomes one flat "chain", and not a nest of pairs, so that a sum
of thousands of terms needs no recursion.
"""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NoReturn

from survform import limits
from survform.data.values import level_label
from survform.errors import FormulaError


@dataclass(frozen=True, eq=False)
class Node:
    """A piece of syntax, with its `text` as R would print it.

    kind      value                   args
    name      the name
    number    a float
    string    a str
    logical   1, 0 or NaN
    null
    bracket                           the contents
    unary     the operator            the operand
    chain     a tuple of operators    one more operands; equal precedence, applied left to right
    call      the function's name     the arguments, whose `keywords` are names or None

    Indexing is a call of the function "[", as it is in R.
    """

    kind: str
    text: str
    value: Any = None
    args: tuple[Node, ...] = ()
    keywords: tuple[str | None, ...] = ()

    @property
    def label(self) -> str:
        """The text, but a lone name goes without backticks."""
        return self.value if self.kind == "name" else self.text


# Combining accents and vowel signs, which belong to a name although \w does not match them.
_MARKS = (
    r"\u0300-\u036f\u0591-\u05c7\u064b-\u065f\u0900-\u0eff\u1000-\u109f\u1780-\u17d3\u3099\u309a"
)
_NAME = rf"(?:[^\W\d]|\.(?!\d))[\w.{_MARKS}]*"
_TOKEN = re.compile(
    rf"""\s*(?:
    (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>{_NAME})
    |`(?P<quoted>(?:[^`\\]|\\.)+)`
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<operator>%in%|%/%|%%|\*\*|::|[=!<>]=|&&|\|\||[-+*/^:~!&|<>=(),$\[\]])
    |(?P<other>\S))""",
    re.VERBOSE | re.DOTALL,
)
# Binding powers: the higher, the tighter.
_POWER = {"~": 1, "|": 2, "&": 3, "+": 6, "-": 6, "*": 7, "/": 7, ":": 9, "^": 11}
_POWER |= dict.fromkeys(["==", "!=", "<", "<=", ">", ">="], 5)
_POWER |= dict.fromkeys(["%in%", "%%", "%/%"], 8)
_UNARY_POWER = {"~": 1, "!": 4, "-": 10, "+": 10}
_SYNONYMS = {"**": "^", "&&": "&", "||": "|"}
# The operators that R prints without spaces around them.
_TIGHT = ("^", ":", "/", "%%", "%/%")
# Prefixes that are ignored, as in survival::strata(x).
_PACKAGES = ("survival", "splines", "stats", "base")
_NAN = float("nan")
_CONSTANTS = {
    **dict.fromkeys(["TRUE", "True"], Node("logical", "TRUE", 1.0)),
    **dict.fromkeys(["FALSE", "False"], Node("logical", "FALSE", 0.0)),
    **dict.fromkeys(["NA", "NA_character_"], Node("logical", "NA", _NAN)),
    **dict.fromkeys(["NaN", "NA_real_", "NA_integer_", "np.nan"], Node("number", "NaN", _NAN)),
    **dict.fromkeys(["Inf", "np.inf"], Node("number", "Inf", float("inf"))),
    **dict.fromkeys(["NULL", "None"], Node("null", "NULL")),
}
# Advice for a token that is met where it cannot be.
_HINTS = {
    "$": "Put a name that has symbols in backticks, as in `cost ($)`.",
    "=": "To compare, write ==.",
    "[": "Write one index, as in x[i], and name a column of the data by itself.",
    '"': "The quotation is not closed.",
    "'": "The quotation is not closed.",
    "“": "Use straight quotes.",
    "‘": "Use straight quotes.",
    "and": "Write & for and.",
    "or": "Write | for or.",
}

_LONGEST_NAME = 200
"""A longer summand is not excused from the limit on a formula's length, even if it is a name."""


def name_node(name: str) -> Node:
    """The syntax for a column's name, in backticks if it could not be read without them."""
    plain = re.fullmatch(_NAME, name) and name not in _CONSTANTS and name != "."
    return Node("name", name if plain else _quote(name, "`"), name)


def _quote(text: str, mark: str) -> str:
    """The text between two of `mark`, with backslashes and that mark escaped."""
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def _unescape(text: str) -> str:
    """The characters that quoted text stands for, once its backslashes are read."""
    escapes = {"n": "\n", "t": "\t"}
    return re.sub(r"\\(.)", lambda match: escapes.get(match[1], match[1]), text, flags=re.DOTALL)


def parse(text: str) -> Node:
    """The syntax tree of a formula or an expression."""
    if not isinstance(text, str):
        raise FormulaError(
            f"A formula is a string such as 'Surv(time, status) ~ age', not a "
            f"{type(text).__name__}. The formula comes first, then the data."
        )
    if len(text) > limits.FORMULA_LENGTH and _without_summed_names(text) > limits.FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters, over the limit of "
            f"{limits.FORMULA_LENGTH:,}. Use '.' for all other columns."
        )
    return _parse(text)


def _without_summed_names(text: str) -> int:
    """The length of `text`, less the distinct names that it adds up, such as a genome's genes."""
    plain = re.compile(rf"\s*(?:{_NAME}|`[^`]+`)\s*")
    summands = set(text.split("+", limits.VARIABLES))
    return len(text) - sum(
        len(s) + 1 for s in summands if len(s) < _LONGEST_NAME and plain.fullmatch(s)
    )


@lru_cache(maxsize=512)
def _parse(text: str) -> Node:
    """The syntax tree of the whole text. It is cached, since every refit parses it again."""
    parser = _Parser(text)
    node = parser.expression(0)
    if parser.kind != "end":
        parser.fail("an operator")
    return node


class _Parser:
    """A place in a list of tokens, each a kind, its text, and where it ends in the formula.

    `at` is the current token, and `table` is the name that came before any ``$``.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.at = 0
        self.depth = 0
        self.table: str | None = None
        self.tokens = []
        for match in _TOKEN.finditer(text.rstrip()):
            self.tokens.append((str(match.lastgroup), match[str(match.lastgroup)], match.end()))
            if match.lastgroup == "other":  # an error; each further open quote would scan the rest
                break
        # Twice, so that looking one token ahead is always possible.
        self.tokens += [("end", "", len(text))] * 2

    @property
    def kind(self) -> str:
        return self.tokens[self.at][0]

    def operator(self, ahead: int = 0) -> str:
        """The operator at the current token, or so many `ahead`; "" for any other kind of token."""
        kind, word, _ = self.tokens[self.at + ahead]
        return _SYNONYMS.get(word, word) if kind == "operator" else ""

    def take(self) -> str:
        """Move past the current token, and return its text."""
        self.at += 1
        return self.tokens[self.at - 1][1]

    def expect(self, operator: str) -> None:
        if self.operator() != operator:
            self.fail(repr(operator))
        self.take()

    def fail(self, wanted: str) -> NoReturn:
        """Raise the error that the current token is not what was `wanted`."""
        kind, word, end = self.tokens[self.at]
        instead = "it ends" if kind == "end" else f"found {word!r}"
        if kind == "other" and not word.isascii():
            instead += f" ({unicodedata.name(word, 'an unusual character').lower()})"
        hint = _HINTS.get(word, "")
        if not hint and kind in ("name", "other"):
            hint = "Put a name that has spaces or symbols in backticks, as in `dose (mg)`."
        raise FormulaError(
            f"Cannot read {self.text[max(0, end - 60) : end]!r}: expected {wanted}, but {instead}. "
            f"{hint}".rstrip()
        )

    def expression(self, least: int) -> Node:
        """Read operators that bind more tightly than `least`."""
        self.depth += 1
        if self.depth > limits.NESTING:
            raise FormulaError(
                f"The formula is nested more than {limits.NESTING} deep. "
                "Compute the inner part as a column."
            )
        left = self.operand()
        if self.operator() == "[":
            left = self.indexed(left)
        while _POWER.get(self.operator(), 0) > least:
            left = self.chain(left)
        self.depth -= 1
        return left

    def chain(self, first: Node) -> Node:
        """Read the run of operators of equal power that follows the operand `first`."""
        power = _POWER[self.operator()]
        operands = [first]
        operators = []
        text = [first.text]
        while _POWER.get(self.operator()) == power:
            operator = self.operator()
            self.take()
            # Only ^ groups from the right: 2^3^2 is 2^(3^2).
            operands.append(self.expression(power - 1 if operator == "^" else power))
            operators.append(operator)
            text += [operator if operator in _TIGHT else f" {operator} ", operands[-1].text]
        if power == _POWER["<"] and len(operators) > 1:
            raise FormulaError(f"{''.join(text)} chains comparisons. Join two with &.")
        return Node("chain", "".join(text), tuple(operators), tuple(operands))

    def operand(self) -> Node:
        """Read a value, a name, a call, a bracket, or a unary operator with its operand."""
        kind, operator = self.kind, self.operator()
        if operator in _UNARY_POWER:
            self.take()
            inner = self.expression(_UNARY_POWER[operator])
            return Node("unary", operator + inner.text, operator, (inner,))
        if operator == "(":
            self.take()
            inner = self.expression(0)
            self.expect(")")
            return Node("bracket", f"({inner.text})", None, (inner,))
        if operator == "[":
            return self.call("c", "]")
        if kind == "number":
            number = float(self.take().rstrip("L"))
            return Node("number", level_label(number), number)
        if kind == "string":
            string = _unescape(self.take()[1:-1])
            return Node("string", _quote(string, '"'), string)
        if kind == "quoted":
            return name_node(_unescape(self.take()))
        if kind != "name":
            self.fail("a name or a value")
        name = self.take()
        if name in _PACKAGES and self.operator() == "::":
            self.take()
            if self.kind != "name":
                self.fail("a function's name")
            name = self.take()
        if self.operator() == "(":
            return self.call(name, ")")
        if self.operator() == "$":
            return self.column_of(name)
        return Node("dot", ".") if name == "." else _CONSTANTS.get(name) or name_node(name)

    def indexed(self, x: Node) -> Node:
        """``x[i]`` or ``x[, j]``."""
        self.take()
        parts = [Node("null", "") if self.operator() == "," else self.expression(0)]
        if self.operator() == ",":
            self.take()
            parts.append(self.expression(0))
        self.expect("]")
        text = f"{x.text}[{', '.join(part.text for part in parts)}]"
        return Node("call", text, "[", (x, *parts), (None,) * (1 + len(parts)))

    def column_of(self, table: str) -> Node:
        """R's ``table$column`` is the column of the data, whatever R called the table."""
        if self.table not in (None, table):
            raise FormulaError(
                f"The formula reads columns of both {self.table} and {table}, but has only the "
                "one table. Join them, and name the columns alone."
            )
        self.table = table
        self.take()
        if self.kind not in ("name", "quoted"):
            self.fail("a column's name")
        return name_node(_unescape(self.take()))

    def call(self, name: str, closer: str) -> Node:
        """Read the arguments of the function `name`, from the opening bracket to `closer`."""
        self.take()
        args: list[Node] = []
        keywords: list[str | None] = []
        while self.operator() != closer:
            if args:
                if self.operator() != ",":
                    self.fail(f"',' or {closer!r}")
                self.take()
            keyword = None
            if self.kind == "name" and self.operator(1) == "=":
                keyword = self.take()
                self.expect("=")
            keywords.append(keyword)
            args.append(self.expression(0))
        self.take()
        # Q("a name") is patsy's way to write `a name`.
        if name == "Q" and len(args) == 1 and args[0].kind == "string" and args[0].value:
            return name_node(args[0].value)
        parts = [f"{k} = {a.text}" if k else a.text for k, a in zip(keywords, args, strict=True)]
        return Node("call", f"{name}({', '.join(parts)})", name, tuple(args), tuple(keywords))


def names_in(node: Node) -> list[str]:
    """The variable names that appear in `node`."""
    if node.kind == "name":
        return [node.value]
    return [name for arg in node.args for name in names_in(arg)]
