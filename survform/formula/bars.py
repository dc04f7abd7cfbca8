"""Random-effect terms, which are written with a bar: ``(1 + trt | site)``.

A bar is also R's "or". It marks a random effect where its left side says, with a 1 or a 0,
whether there is an intercept, which no logical expression would.
"""

from __future__ import annotations

from survform.errors import FormulaError
from survform.formula.parser import Node, parse


def is_bar(node: Node) -> bool:
    """Whether this is ``left | right``, be it a random effect or a logical "or"."""
    return node.kind == "chain" and node.value == ("|",)


def _summands(node: Node) -> tuple[Node, ...]:
    """The parts of a sum or difference. Anything else is a sum of one part."""
    return node.args if node.kind == "chain" and node.value[0] in ("+", "-") else (node,)


def names_intercept(node: Node) -> bool:
    """Whether this is a bar with a 1 or a 0 on its left."""
    return is_bar(node) and any(part.text in ("0", "1", "-1") for part in _summands(node.args[0]))


def is_random(node: Node) -> bool:
    """Whether a variable is a random-effect term. Its brackets are part of it."""
    return node.kind == "bracket" and names_intercept(node.args[0])


def sides(node: Node) -> tuple[Node, ...]:
    """What varies, and the groups between which it does."""
    return node.args[0].args


def grouping(node: Node) -> tuple[Node, ...]:
    """The variables whose combinations are the groups of a term."""
    right = sides(node)[1]
    return right.args if right.kind == "chain" and right.value[0] == ":" else (right,)


def unnested(node: Node) -> list[Node]:
    """A term for each level of nesting: ``(1 | a/b)`` is ``(1 | a)`` and ``(1 | a:b)``."""
    left, right = sides(node)
    levels = right.args if right.kind == "chain" and set(right.value) == {"/"} else (right,)
    texts = [level.text for level in levels]
    terms = [parse(f"({left.text} | {':'.join(texts[: k + 1])})") for k in range(len(texts))]
    if any(part.kind not in ("name", "call") for part in grouping(terms[-1])):
        raise FormulaError(
            f"The groups of {node.text} must be a column, a/b for b within a, or a:b for their "
            "combinations. Give crossed groups a term each, as in (1 | a) + (1 | b). To shrink "
            "coefficients toward zero, use ridge() in coxph."
        )
    return terms


def refuse_double_bar(text: str, right: Node) -> None:
    """The parser reads || as |, but to lme4 it means that the effects are independent."""
    if "||" in text and any(map(is_random, _summands(right))):
        raise FormulaError(
            "|| is not supported beside random effects. For an independent intercept and slope, "
            "write (1 | site) + (0 + x | site); for 'or', write |."
        )


def with_slopes_marked(formula: str) -> str:
    """The formula with ``(x | g)`` written ``(0 + x | g)``, which is how R's coxme reads it."""
    node = parse(formula)
    if node.kind != "chain" or node.value != ("~",):
        return formula
    right = node.args[1]
    summands = _summands(right)
    if not any(map(_is_bare_slope, summands)):
        return formula
    parts = [f"(0 + {s.args[0].text})" if _is_bare_slope(s) else s.text for s in summands]
    signs = right.value if len(parts) > 1 else ()
    rest = "".join(f" {sign} {part}" for sign, part in zip(signs, parts[1:], strict=True))
    marked = f"{node.args[0].text} ~ {parts[0]}{rest}"
    refuse_double_bar(formula, parse(marked).args[1])
    return marked


def _is_bare_slope(node: Node) -> bool:
    """Whether this is ``(x | g)``: a bar in brackets that says nothing of an intercept."""
    if node.kind != "bracket" or is_random(node):
        return False
    return is_bar(node.args[0]) and not _compares(node.args[0])


def _compares(bar: Node) -> bool:
    """Whether either side of a bar is a logical expression, so that the bar means "or"."""
    logical = ("==", "!=", "<", "<=", ">", ">=", "%in%", "&", "!")
    return any(side.kind in ("chain", "unary") and side.value[0] in logical for side in bar.args)
