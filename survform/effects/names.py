"""`labels=` of tables and forests: what to call terms, columns and levels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from survform.curves.labels import flat_labels
from survform.errors import FormulaError, OptionError, listing
from survform.formula.parser import parse


class Naming:
    """Looks names up, and remembers which keys were used and which could have been."""

    def __init__(self, labels: Any) -> None:
        if labels is not None and not hasattr(labels, "items"):
            raise OptionError("labels must be a dict, as in labels={'age': 'Age (years)'}.")
        self._given = flat_labels({} if labels is None else labels)
        self._as_parsed = {_tidied(key): key for key in self._given}
        self._owners: dict[str, set[str]] = {key: set() for key in self._given}
        self._known: dict[str, None] = {}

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
        if by_term is not None or name is None:
            return label if by_term is None else by_term
        if not transformed:
            return name
        bare = label[2:-1] if label.startswith("I(") else label
        return re.sub(rf"`?(?<![\w.]){re.escape(columns[0])}(?![\w.(])`?", lambda _: name, bare)

    def interaction(self, label: str, parts: Sequence[str]) -> str:
        """An interaction's name: the one given, or else the names of its `parts` joined."""
        self._known[label] = None
        return self._find([label], label) or " × ".join(parts)

    def level(self, variable: str, columns: Sequence[str], level: str) -> str:
        """A level's name, looked up by "term=level", "column=level", or the level alone."""
        texts = [level, level.upper()] if level in ("True", "False") else [level]
        keys = [f"{name}={text}" for name in (variable, *columns) for text in texts]
        owner = columns[0] if len(columns) == 1 else variable
        return self._find(keys, owner) or self._find(texts, owner) or level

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
