"""What a plot calls its groups, and which of them share a panel.

A group's label, such as "arm=B, sex=1", is read back into its variables and their levels.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

from survform.errors import OptionError, check_text, listing
from survform.report.labels import flat_labels
from survform.report.plots.time_plot import Names, Panel

Parts = list[tuple[str, str]]
"""The (variable, level) pairs of one group's label."""


def split_labels(labels: Sequence[str]) -> list[Parts]:
    """Each label's (variable, level) pairs. One that names no variable has the variable ""."""
    masked = labels[0]
    while (hidden := re.sub(r"(?<=[\w(])\([^()]*\)", _blank, masked)) != masked:
        masked = hidden  # a call's commas and equals signs divide nothing
    # A variable runs from a comma to the next lone "=". It counts only if every label has it.
    candidates = re.finditer(r"(?:^|, )((?:[<>=!]=|[^,=()\[\]])+?)=(?!=)", masked)
    variables = [labels[0][slice(*match.span(1))] for match in candidates]
    variables = [v for v in variables if all(f", {v}=" in f", {label}" for label in labels)]
    pattern = r"(?:(.*?), )??" + ", ".join(f"{re.escape(v)}=(.*?)" for v in variables)
    matches = [re.fullmatch(pattern, label, re.DOTALL) for label in labels]
    if not variables or not all(matches):
        return [[("", label)] for label in labels]
    pairs = [zip(["", *variables], match.groups(), strict=True) for match in matches if match]
    return [[(name, level) for name, level in of_label if level is not None] for of_label in pairs]


def _blank(match: re.Match[str]) -> str:
    """As many underscores as the match has characters, so that positions stay as they were."""
    return "_" * len(match[0])


def _joined(parts: Parts) -> str:
    """The label that has these parts."""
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
    rest = {g: [p for p in pairs if p[0] != variable] or pairs for g, pairs in parts.items()}
    given = _read_labels(labels, groups, [_joined(pairs) for pairs in rest.values()])
    # A variable's name is used even if its levels' names take its place; see `variables_title`.
    variables = {key for name, _ in next(iter(parts.values())) for key in _columns(name)}
    unused = set(given) - variables

    def looked_up(keys: Iterable[str], default: str) -> str:
        """The user's name for the first of `keys` that has one, which then counts as used."""
        key = next((key for key in keys if key in given), None)
        unused.discard(key or "")
        return default if key is None else given[key]

    def part_name(name: str, level: str) -> str:
        # A key that is a whole group, such as a row's number, is not also a level.
        keys = [f"{v}={level}" for v in _columns(name)]
        if level not in parts:
            keys.append(level)
        return looked_up(keys, _joined([(looked_up(_columns(name), name), level)]))

    def panel_name(name: str, level: str) -> str:
        # No legend names this variable, so the title does, if it and its level both have names.
        both = variables_title([_joined([(name, level)])], given)
        return f"{both}: {part_name(name, level)}" if both else part_name(name, level)

    def state_name(state: str, keys: tuple[str, ...]) -> str:
        return looked_up([*keys, f"cause={state}", f"state={state}"], keys[0])

    names: dict[str, tuple[str, ...]] = {}
    panels: dict[str, dict[str, str]] = {}
    for group, pairs in rest.items():
        key = group if variable is None or group in given else _joined(pairs)
        whole = [key, _joined(pairs)]
        name = looked_up(whole, "") or ", ".join(part_name(*part) for part in pairs)
        # The name to show comes first. The rest are other keys by which an option may refer to it.
        names[key] = (name, *whole)
        if len(pairs) == 1:
            names[key] += (pairs[0][1],)
        title = "".join(panel_name(*part) for part in parts[group] if part[0] == variable)
        panels.setdefault(title, {})[group] = key
    states = {s: (state_name(s, keys), *keys) if s else keys for s, keys in states.items()}
    alike = any(
        len({names[key][0] for key in panel.values()}) < len(panel) for panel in panels.values()
    )
    if unused or alike:
        strangers = (
            f" It has {listing(sorted(unused))}, which names nothing here." if unused else ""
        )
        raise OptionError(
            f"labels= must give different names to the groups {listing(groups, 12)}.{strangers}"
        )
    if by is not None and variable is None:
        return [Panel(panels[""], [s], keys[0]) for s, keys in states.items()], names, states
    return [Panel(members, list(states), title) for title, members in panels.items()], names, states


def _panel_variable(by: Any, parts: Parts, kind: str) -> str | None:
    """The variable that `by` names; None if there is no `by`, or it asks for states or causes."""
    variables = [name for name, _ in parts if name]
    if check_text("by", by) is not None:
        for name in variables:
            if by.replace(" ", "") in [key.replace(" ", "") for key in _columns(name)]:
                return name
    if by is not None and (not kind or by not in ("state", "cause")):
        known = listing([*variables, kind] if kind else variables, 12)
        raise OptionError(f"by={by!r} does not group these curves. They have: {known or 'none'}.")
    return None


def variables_title(shown: Sequence[str], labels: Any, by: Any = None) -> str:
    """The names of the grouping variables, if `labels` names both them and their levels.

    The groups are then called by their levels alone, so this goes over the legend or the table.
    """
    given = flat_labels(labels) if hasattr(labels, "items") else {}
    parts = split_labels(shown)[0]
    titles = []
    for variable, level in parts:
        keys = _columns(variable)
        if by is not None and by in keys:
            continue
        names = [given[key] for key in keys if key in given]
        if not names or not any(f"{key}={level}" in given for key in keys):
            return ""
        titles.append(names[0])
    return ", ".join(titles)


def _read_labels(labels: Any, groups: Sequence[str], within: Sequence[str]) -> dict[str, str]:
    """The `labels` as a dict. A list has a name for each group, or for each `within` a panel."""
    if labels is None or hasattr(labels, "items"):
        return flat_labels(labels)
    texts = (
        list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    )
    for keys in (groups, list(dict.fromkeys(within))):
        if len(texts) == len(keys):
            return dict(zip(keys, map(str, texts), strict=True))
    raise OptionError(f"labels= must give different names to the groups {listing(groups, 12)}.")


def state_names(states: Iterable[str], kind: str) -> Names:
    """Each state's name in a plot, then its key. A bare number becomes "cause 1" or "state 1"."""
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
    return headings, {cause: keys[0] for cause, keys in states.items()}
