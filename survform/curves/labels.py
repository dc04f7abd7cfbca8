"""What a plot calls its groups, and which of them share a panel.

A group's label, such as "arm=B, sex=1", is read back into its variables and their levels.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from survform.data.values import level_label
from survform.errors import OptionError, check_text, listing
from survform.report.plots.time_plot import Names, Panel

Parts = list[tuple[str, str]]


def split_labels(labels: Sequence[str]) -> list[Parts]:
    """Each label's (variable, level) pairs. One that names no variable has the variable ""."""
    masked = labels[0]
    while (hidden := re.sub(r"(?<=[\w(])\([^()]*\)", _blank, masked)) != masked:
        masked = hidden  # a call's commas and equals signs divide nothing
    found = re.finditer(r"(?:^|, )((?:[<>=!]=|[^,=()\[\]])+?)=(?!=)", masked)
    variables = [labels[0][slice(*match.span(1))] for match in found]
    variables = [v for v in variables if all(f", {v}=" in f", {label}" for label in labels)]
    pattern = r"(?:(.*?), )??" + ", ".join(f"{re.escape(v)}=(.*?)" for v in variables)
    matches = [re.fullmatch(pattern, label, re.DOTALL) for label in labels]
    if not variables or not all(matches):
        return [[("", label)] for label in labels]
    pairs = [zip(["", *variables], match.groups(), strict=True) for match in matches if match]
    return [[(name, level) for name, level in own if level is not None] for own in pairs]


def _blank(match: re.Match[str]) -> str:
    return "_" * len(match[0])


def _joined(parts: Parts) -> str:
    return ", ".join(f"{name}={level}" if name else level for name, level in parts)


def _columns(variable: str) -> list[str]:
    """A variable as typed, and the column within it, as `trt` is in factor(trt)."""
    return [variable, *re.findall(r"^[\w.]+\(`?([^,()`]+)", variable), variable.strip("`")]


def arrange(
    groups: Sequence[str], shown: Sequence[str], states: Names, labels: Any, by: Any, kind: str
) -> tuple[list[Panel], Names, Names]:
    """The panels, and the names of the groups and of the states.

    `shown` describes each of `groups`. With `by`, groups that differ in that variable alone have
    one name and one look. `by` may also be `kind`, which is "state" or "cause".
    """
    parts = dict(zip(groups, split_labels(shown), strict=True))
    variable = _panel_variable(by, next(iter(parts.values())), kind)
    rest = {g: [p for p in own if p[0] != variable] or own for g, own in parts.items()}
    given = _read_labels(labels, groups, [_joined(own) for own in rest.values()])
    unused = set(given)

    def looked_up(keys: Iterable[str], default: str) -> str:
        key = next((key for key in keys if key in given), None)
        unused.discard(key or "")
        return default if key is None else given[key]

    def part_name(name: str, level: str) -> str:
        # A key that is a whole group, such as a row's number, is not also a level.
        keys = [f"{v}={level}" for v in _columns(name)] + [level] * (level not in parts)
        return looked_up(keys, _joined([(looked_up(_columns(name), name), level)]))

    names: dict[str, tuple[str, ...]] = {}
    panels: dict[str, dict[str, str]] = {}
    for group, own in rest.items():
        key = group if variable is None or group in given else _joined(own)
        whole = [key, _joined(own)]
        name = looked_up(whole, "") or ", ".join(part_name(*part) for part in own)
        names[key] = (name, *whole, *[own[0][1]] * (len(own) == 1))
        title = "".join(part_name(*part) for part in parts[group] if part[0] == variable)
        panels.setdefault(title, {})[group] = key
    states = {s: (looked_up(own, own[0]), *own) if s else own for s, own in states.items()}
    alike = any(len({names[key][0] for key in own.values()}) < len(own) for own in panels.values())
    if unused or alike:
        strangers = f" It has {listing(sorted(unused))}, which names nothing here." * bool(unused)
        raise OptionError(
            f"labels= must give different names to the groups {listing(groups, 12)}.{strangers}"
        )
    if by is not None and variable is None:
        return [Panel(panels[""], [s], own[0]) for s, own in states.items()], names, states
    return [Panel(own, list(states), title) for title, own in panels.items()], names, states


def _panel_variable(by: Any, parts: Parts, kind: str) -> str | None:
    variables = [name for name, _ in parts if name]
    if check_text("by", by) is not None:
        for name in variables:
            if by.replace(" ", "") in [key.replace(" ", "") for key in _columns(name)]:
                return name
    if by is not None and (not kind or by not in ("state", "cause")):
        known = listing(variables + [kind] * bool(kind), 12)
        raise OptionError(f"by={by!r} does not group these curves. They have: {known or 'none'}.")
    return None


def flat_labels(labels: Mapping[Any, Any]) -> dict[str, str]:
    """With text for keys, and {"sex": {1: "Men"}} as {"sex=1": "Men"}."""
    flat: dict[str, str] = {}
    for key, name in labels.items():
        if isinstance(name, Mapping):
            flat |= {f"{key}={level_label(level)}": str(text) for level, text in name.items()}
        else:
            flat[level_label(key)] = str(name)
    return flat


def _read_labels(labels: Any, groups: Sequence[str], within: Sequence[str]) -> dict[str, str]:
    """As a dict. A list has a name for each group, or for each group `within` a panel."""
    if labels is None or hasattr(labels, "items"):
        return flat_labels({} if labels is None else labels)
    texts = (
        list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    )
    for keys in (groups, list(dict.fromkeys(within))):
        if len(texts) == len(keys):
            return dict(zip(keys, map(str, texts), strict=True))
    raise OptionError(f"labels= must give different names to the groups {listing(groups, 12)}.")


def state_names(states: Iterable[str], kind: str) -> Names:
    """A number alone would not say what it is."""
    return {state: (f"{kind} {state}" if state.isdigit() else state, state) for state in states}


def column_headings(
    groups: Sequence[str], causes: Sequence[str], labels: Any
) -> tuple[list[str], dict[str, str]]:
    """For a table: the groups' names, which are bare levels if those are words, and the causes'."""
    _, names, states = arrange(groups, groups, state_names(causes, "Cause"), labels, None, "")
    headings = []
    for group, parts in zip(groups, split_labels(groups), strict=True):
        name, level = names[group][0], parts[0][1]
        word = len(parts) == 1 and re.search(r"[^\W\d]", level) and level not in ("TRUE", "FALSE")
        headings.append(level if word and name == group else name)
    return headings, {cause: own[0] for cause, own in states.items()}
