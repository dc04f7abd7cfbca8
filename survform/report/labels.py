"""What plots and tables call variables and levels: by default, and by `labels=` and `time_unit=`.

| form | what it names |
|---|---|
| ``{"meno": "Menopause"}`` | a variable |
| ``{"meno": {0: "Pre", 1: "Post"}}`` | its levels |
| ``{"meno": ("Menopause", {0: "Pre", 1: "Post"})}`` | both |
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from survform.data.values import level_label
from survform.errors import FormulaError, OptionError, listing
from survform.formula.parser import names_in, parse

_RECODINGS = ("factor(", "as.factor(", "C(", "relevel(", "ordered(", "cut(", "strata(")
_SMOOTHS = ("ns(", "nsk(", "bs(", "rcs(", "poly(", "pspline(")
_ANSWERS = {"TRUE": "Yes", "True": "Yes", "FALSE": "No", "False": "No"}
_MERE_ANSWERS = ("yes", "no", "y", "n", "true", "false", "na")
_ENTRY_STATE = "(s0)"
_TRANSITION = re.compile(r"([^:\[\]]+->[^:]+):(.+)")
"""The name of a multi-state coefficient, such as "(s0)->death:age"."""


def flat_labels(labels: Any) -> dict[str, str]:
    """The `labels` with text for keys, and with {"sex": {1: "Men"}} as {"sex=1": "Men"}."""
    if labels is None:
        return {}
    if not hasattr(labels, "items"):
        raise OptionError("labels must be a dict, as in labels={'age': 'Age (years)'}.")
    flat: dict[str, str] = {}
    for key, entry in labels.items():
        name, levels = _name_and_levels(key, entry)
        if name is not None:
            flat[level_label(key)] = name
        flat |= {f"{key}={level_label(level)}": str(text) for level, text in levels.items()}
    return flat


def _name_and_levels(key: Any, entry: Any) -> tuple[str | None, Mapping[Any, Any]]:
    """What one entry of `labels` calls its variable, if anything, and the variable's levels."""
    if isinstance(entry, Mapping):
        return None, entry
    if not isinstance(entry, tuple | list):
        return str(entry), {}
    if len(entry) != 2 or not isinstance(entry[0], str) or not isinstance(entry[1], Mapping):
        raise OptionError(
            f"labels= must give {key!r} a name, a dict of its levels, or both, as in "
            "('Menopause', {0: 'Pre', 1: 'Post'})."
        )
    return entry[0], entry[1]


def check_time_unit(unit: Any) -> str | None:
    """Return `unit` if it is a word or None."""
    if unit is not None and not (isinstance(unit, str) and unit.strip()):
        raise OptionError(
            f"time_unit={unit!r} must be a word, such as 'months'. To convert the times, divide "
            "them in the formula, as in Surv(time / 30.4375, status)."
        )
    return unit


def time_text(time: float, unit: str | None, bare: str = "{}") -> str:
    """A time with its `unit`, such as "12 months" or "1 year", or else in the form `bare`."""
    number = f"{time:.10g}"
    if unit is None:
        return bare.format(number)
    singular = time == 1 and unit.lower() in ("hours", "days", "weeks", "months", "years")
    return f"{number} {unit[:-1] if singular else unit}"


def is_recoding(label: str) -> bool:
    """Whether a variable only makes levels of its column, so that the column's name suits it."""
    return label.startswith(_RECODINGS)


def plain_level(level: str) -> str:
    """A level as a paper shows it: Yes and No for TRUE and FALSE."""
    return _ANSWERS.get(level, level)


def speaks_for_itself(level: str) -> bool:
    """Whether a level means something without its variable, as "Placebo" does, and not 1 or Yes."""
    is_range = re.fullmatch(r"[(\[][^,]*,[^,]*[)\]]", level) is not None  # from cut()
    has_letter = re.search(r"[^\W\d]", level) is not None
    is_number = re.fullmatch(r"-?(Inf|[\d.]+e[-+]\d+)", level) is not None
    return has_letter and not (is_range or is_number or level.lower() in _MERE_ANSWERS)


def plain_setting(title: str, level: str, sign: str = "=") -> str:
    """A level after its variable's `title`, such as "sex=1" or "smoker: Yes"."""
    if level in _ANSWERS:
        return f"{title}: {plain_level(level)}"
    return f"{title}{sign}{level}"


def plain_variable(label: str) -> str:
    """A variable without the formula's syntax: "grade" for factor(grade)."""
    return Naming(None).variable(label)


def _unwrapped(label: str) -> str:
    """A variable without a call that changes nothing for a reader: "age > 60" for I(age > 60)."""
    try:
        node = parse(label)
    except FormulaError:
        return label
    opening = next((call for call in ("I(", "factor(", "as.factor(") if label.startswith(call)), "")
    if opening and node.kind == "call" and len(node.args) == 1:
        return _unwrapped(label[len(opening) : -1])
    return label.replace("`", "")


def _recodes_expression(label: str, column: str) -> bool:
    """Whether a factor's levels are not those of its column, as in factor(age > 60)."""
    calls = "|".join(map(re.escape, _RECODINGS))
    of_column = re.match(rf"(?:{calls})+`?{re.escape(column)}`?[,)]", label)
    return is_recoding(label) and of_column is None


class Naming:
    """Looks names up, and remembers which keys were used and which could have been."""

    def __init__(self, labels: Any) -> None:
        self._given = flat_labels(labels)
        self._as_parsed = {_tidied(key): key for key in self._given}
        self._owners: dict[str, set[str]] = {key: set() for key in self._given}
        self._known: dict[str, None] = {}
        self._not_levels: set[str] = set()

    def _find(self, keys: Sequence[str], owner: str) -> str | None:
        """The name under the first of `keys` that has one. `owner` is noted as having used the
        keys.
        """
        matched = [k if k in self._given else self._as_parsed.get(k) for k in keys]
        for key in filter(None, matched):
            self._owners[key].add(owner)
        return next((self._given[key] for key in matched if key), None)

    def term(self, label: str, columns: Sequence[str], transformed: bool = False) -> str:
        """A term's name, looked up by the term or by its one column.

        If the effect is for a unit of a `transformed` column, the transformation stays:
        "log(Bilirubin)".
        """
        self._known[label] = None
        by_term = self._find([label], label)
        name = self._find(columns, label) if len(columns) == 1 else None
        if by_term is not None:
            return by_term
        if len(columns) != 1:
            return _unwrapped(label)
        column = columns[0]
        name = column if name is None else name
        if not transformed and not _recodes_expression(label, column):
            return name
        return re.sub(
            rf"(?<![\w.]){re.escape(column)}(?![\w.(])", lambda _: name, _unwrapped(label)
        )

    def interaction(self, label: str, parts: Sequence[str]) -> str:
        """An interaction's name: the one given, or else the names of its `parts` joined."""
        self._known[label] = None
        return self._find([label], label) or " × ".join(parts)

    def level(self, variable: str, columns: Sequence[str], level: str) -> str:
        """A level's name, looked up by "term=level", "column=level", or the level alone."""
        texts = [level.capitalize(), level.upper()] if level in _ANSWERS else [level]
        keys = [f"{name}={text}" for name in (variable, *columns) for text in texts]
        owner = columns[0] if len(columns) == 1 else variable
        alone = [text for text in texts if text not in self._not_levels]
        return self._find(keys, owner) or self._find(alone, owner) or plain_level(level)

    def state(self, state: str, kind: str) -> str:
        """The name of a cause or a state. A bare number gets its `kind`, as in "Cause 1"."""
        given = self._find([f"cause={state}", f"state={state}", state], "cause")
        if given is not None:
            return given
        if state == _ENTRY_STATE:
            return "Entry"
        return f"{kind} {state}" if state.isdigit() else state

    def transition(self, label: str, every: Sequence[str] = ()) -> str:
        """A transition's name, such as "Relapse → Death", or its cause's alone if `every`
        transition leaves one state.

        A `label` such as "a|b->c" stands for several that share a coefficient.
        """
        whole = self._find([label], label)
        competing = len({each.partition("->")[0] for each in every}) == 1
        names = []
        for arrow in label.split("&") if label.count("->") > 1 else [label]:
            origins, _, targets = arrow.partition("->")
            kind = "Cause" if competing else "State"
            origin, target = (
                " or ".join(self.state(state, kind) for state in side.split("|"))
                for side in (origins, targets)
            )
            names.append(target if competing else f"{origin} → {target}")
        return whole or ", ".join(names)

    def name(self, label: str) -> str:
        """The name of anything that one text stands for: a variable, a term or a coefficient.

        Examples are "age", "log(age)", "stage[T.II]", "stage=II" and "age:sex". It may show only
        one level of a variable, or none, so names for the other levels count as used.
        """
        self._known[label] = None
        whole = self._find([label], label)
        of_transition = _TRANSITION.fullmatch(label)
        if of_transition:
            transition, coefficient = of_transition.groups()
            name = f"{self.name(coefficient)}, {self.transition(transition)}"
            return whole or name
        parts = _interacting(label)
        names = [self._part_name(part) for part in parts]
        # A colon may also follow a prefix, as in "cure:age", so it stays unless a part was named.
        if len(parts) > 1 and names == [Naming(None)._part_name(part) for part in parts]:
            return whole or label
        return whole or " × ".join(names)

    def _part_name(self, label: str) -> str:
        """The name of one variable, with any level that follows it."""
        match = re.fullmatch(r"(.+?)\[(?:T\.)?(.*)\]|([^=<>!(]+(?:\(.*\))?)=(?!=)(.*)", label)
        variable, level = (match[1] or match[3], match[2] or match[4]) if match else (label, None)
        columns = _columns_in(variable)
        # A whole spline is the effect of its column, in the column's units.
        plain = is_recoding(variable) or (level is None and variable.startswith(_SMOOTHS))
        title = self.term(variable, columns, transformed=not plain)
        if variable.startswith(_SMOOTHS) and level is not None and len(columns) == 1:
            return self._basis_name(variable, columns, level, title)
        prefixes = tuple(f"{name}=" for name in (variable, *columns))
        for key in self._given:
            if key.startswith(prefixes):
                self._owners[key].add(variable)
        if level is None:
            return title
        level_name = self.level(variable, columns, level)
        if "[T." in label or (title, level_name) != (variable, level):
            return f"{title}: {level_name}"
        return label

    def _basis_name(self, variable: str, columns: Sequence[str], number: str, title: str) -> str:
        """One column of a spline or a polynomial: "age, spline term 2" for ns(age, 3)[2]."""
        if self._find([variable], variable) is None and parse(variable).args[0].kind == "name":
            kind = "polynomial" if variable.startswith("poly(") else "spline"
            return f"{self.term(variable, columns)}, {kind} term {number}"
        return f"{title}: {number}"

    def value(self, variable: str, level: str) -> str:
        """The name of one level of a `variable`, which may be an expression."""
        return self.level(variable, _columns_in(variable), level)

    def variable(self, label: str) -> str:
        """The name of a variable whose levels are all shown, and named by `value`."""
        return self.term(label, _columns_in(label), transformed=not is_recoding(label))

    def setting(self, variable: str, level: str, sign: str = "=") -> str:
        """A group in a legend or a heading: "arm=B", or the names that it was given."""
        title = self.variable(variable)
        name = self.value(variable, level)
        if name == plain_level(level):
            return plain_setting(title, level, sign)
        return name if title == plain_variable(variable) else f"{title}: {name}"

    def group(self, variable: str, level: str, sign: str = "=") -> str:
        """As `setting`, but a level that speaks for itself stands alone: "Placebo"."""
        with_variable = self.setting(variable, level, sign)
        return self.value(variable, level) if speaks_for_itself(level) else with_variable

    def unit_step(self, column: str) -> str | None:
        """Such as "Post vs Pre", if a numeric column has names for just two values, one apart.

        The column's coefficient is then the contrast between those two.
        """
        matches = [re.fullmatch(rf"{re.escape(column)}=(-?\d+)", key) for key in self._given]
        values = sorted(int(match[1]) for match in matches if match)
        if len(values) != 2 or values[1] - values[0] != 1:
            return None
        lower, higher = (self._find([f"{column}={value}"], column) for value in values)
        return f"{higher} vs {lower}"

    def exact(self, key: str, default: str | None = None) -> str:
        """The name of something that is not a variable, such as a model or a time.

        From then on, the key does not also name a level that is spelt in the same way.
        """
        self._not_levels.add(key)
        self._known[key] = None
        return self._find([key], key) or default or key

    def accept(self, terms: Iterable[str]) -> None:
        """Allow names for `terms` that are not shown, so that one dict serves all a fit's plots."""
        for term in terms:
            self.name(term)

    def check(self) -> None:
        """Refuse a key that named nothing, and a number that named levels of several factors."""
        if unused := [key for key, owners in self._owners.items() if not owners]:
            raise OptionError(
                f"labels= has {listing(unused)}, which is no term, column or level here. The terms "
                f"are {listing(self._known, 12)}."
            )
        for key, owners in self._owners.items():
            is_number = re.fullmatch(r"-?[\d.]+", key)
            if is_number and len(owners) > 1:
                raise OptionError(
                    f"labels= has {key!r}, which is a level of {listing(sorted(owners))}. Say of "
                    f"which, as in '{min(owners)}={key}'."
                )


def _tidied(key: str) -> str:
    """A term as the fit labels it, however it was spaced."""
    try:
        return parse(key).label
    except FormulaError:
        return key


def _columns_in(variable: str) -> list[str]:
    """The columns that a variable reads."""
    try:
        return list(dict.fromkeys(names_in(parse(variable))))
    except FormulaError:
        return [variable]


def _interacting(label: str) -> list[str]:
    """The parts of a label between its colons, but for colons within brackets or backticks."""
    return re.split(r":(?![^()\[\]]*[)\]])(?=(?:[^`]*`[^`]*`)*[^`]*$)", label)
