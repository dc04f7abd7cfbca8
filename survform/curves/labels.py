"""What a plot calls its groups, and which of them share a panel.

A group such as "arm=Placebo, sex=1" is shown as "Placebo, sex=1": a level that speaks for itself
stands alone, and its variable goes into the title of the legend.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from survform.data.values import Parts
from survform.errors import OptionError, check_text, listing
from survform.report.labels import flat_labels, plain_setting, plain_variable, speaks_for_itself
from survform.report.plots.time_plot import Names, Panel


def label_parts(labels: Sequence[str], known: Mapping[str, Parts] | None) -> list[Parts]:
    """Each label's (variable, level) pairs: those that are `known`, or else read from its text."""
    if known is not None and all(label in known for label in labels):
        return [known[label] for label in labels]
    return _parsed(labels)


def _parsed(labels: Sequence[str]) -> list[Parts]:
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
        return [(("", label),) for label in labels]
    pairs = [zip(["", *variables], match.groups(), strict=True) for match in matches if match]
    return [tuple(pair for pair in of_label if pair[1] is not None) for of_label in pairs]


def _blank(match: re.Match[str]) -> str:
    """As many underscores as the match has characters, so that positions stay as they were."""
    return "_" * len(match[0])


def _joined(parts: Parts) -> str:
    """The label that has these parts."""
    return ", ".join(f"{name}={level}" if name else level for name, level in parts)


def _columns(variable: str) -> list[str]:
    """A variable as typed, and the column within it, as `trt` is in factor(trt)."""
    return [variable, *re.findall(r"^[\w.]+\(`?([^,()`]+)", variable), variable.strip("`")]


def _level_keys(variable: str, level: str) -> list[str]:
    """The keys of `labels` that name a level along with its variable."""
    is_logical = level.upper() in ("TRUE", "FALSE")
    spellings = [level, level.upper(), level.capitalize()] if is_logical else [level]
    return [f"{name}={text}" for name in _columns(variable) for text in spellings]


def _self_explanatory(shown: Sequence[Parts]) -> set[str]:
    """The variables all of whose levels speak for themselves."""
    pairs = {pair for parts in shown for pair in parts}
    mute = {variable for variable, level in pairs if not speaks_for_itself(level)}
    return {variable for variable, _ in pairs} - mute


def arrange(
    groups: Sequence[str],
    shown: Sequence[Parts],
    states: Names,
    labels: Any,
    by: Any,
    kind: str,
    undrawn: Iterable[str] = (),
) -> tuple[list[Panel], Names, Names]:
    """The panels, and the names of the groups and of the states.

    `shown` describes each of `groups`. With `by`, groups that differ in that variable alone have
    one name and one look. `by` may also be `kind`, which is "state" or "cause". `labels` may
    name `undrawn` states too, so that one dict serves every plot of the curves.
    """
    parts = dict(zip(groups, shown, strict=True))
    bare = _self_explanatory(shown)
    variable = _panel_variable(by, next(iter(parts.values())), kind)
    rest = {g: tuple(p for p in pairs if p[0] != variable) or pairs for g, pairs in parts.items()}
    given = _read_labels(labels, groups, [_joined(pairs) for pairs in rest.values()])
    # A variable's name is used even if its levels' names take its place; see `variables_title`.
    variables = {key for name, _ in next(iter(parts.values())) for key in _columns(name)}
    spare = {f"{prefix}{state}" for state in undrawn for prefix in ("", "cause=", "state=")}
    unused = set(given) - variables - spare

    def looked_up(keys: Iterable[str], default: str) -> str:
        """The user's name for the first of `keys` that has one, which then counts as used."""
        key = next((key for key in keys if key in given), None)
        unused.discard(key or "")
        return default if key is None else given[key]

    def part_name(name: str, level: str) -> str:
        # A key that is a whole group, such as a row's number, is not also a level.
        keys = _level_keys(name, level)
        if level not in parts:
            keys.append(level)
        if not name or name in bare:
            return looked_up(keys, level)
        title = looked_up(_columns(name), plain_variable(name))
        return looked_up(keys, plain_setting(title, level))

    def panel_name(name: str, level: str) -> str:
        # No legend names this variable, so the title does, if the caller gave it a name.
        is_named = any(key in given for key in _columns(name))
        stands_alone = name in bare or _is_renamed(name, level, given)
        if is_named and stands_alone:
            return f"{looked_up(_columns(name), name)}: {part_name(name, level)}"
        return part_name(name, level)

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


def _is_renamed(variable: str, level: str, given: Mapping[str, str]) -> bool:
    """Whether the caller has a name for this level."""
    return any(key in given for key in [*_level_keys(variable, level), level])


def variables_title(shown: Sequence[Parts], labels: Any, by: Any = None) -> str:
    """The names of the variables whose levels stand alone, to go over a legend or a table.

    A caller who names the levels and not their variable has no wish to see the column's name.
    """
    if labels is not None and not hasattr(labels, "items"):
        return ""
    given = flat_labels(labels)
    if any(_joined(parts) in given for parts in shown if len(parts) > 1):
        return ""
    bare = _self_explanatory(shown)
    titles = []
    for place, (variable, _) in enumerate(shown[0]):
        keys = _columns(variable)
        if not variable or (by in keys and len(shown[0]) > 1):
            continue
        name = next((given[key] for key in keys if key in given), None)
        renamed = any(_is_renamed(*parts[place], given) for parts in shown if place < len(parts))
        if name is not None and (renamed or variable in bare):
            titles.append(name)
        elif variable in bare and not renamed:
            titles.append(plain_variable(variable))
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
    groups: Sequence[str], known: Mapping[str, Parts] | None, causes: Sequence[str], labels: Any
) -> tuple[str, list[str], dict[str, str]]:
    """For a table: the title of its corner, the groups' names, and the causes'."""
    shown = label_parts(groups, known)
    _, names, states = arrange(groups, shown, state_names(causes, "Cause"), labels, None, "")
    # One variable's levels need no title, unless the caller has one for them.
    corner = variables_title(shown, labels) if labels is not None or len(shown[0]) > 1 else ""
    headings = [names[group][0] for group in groups]
    return corner, headings, {cause: keys[0] for cause, keys in states.items()}
