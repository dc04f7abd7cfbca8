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
        """The name under the first of `keys` that has one."""
        found = [k if k in self._given else self._as_parsed.get(k) for k in keys]
        for key in filter(None, found):
            self._owners[key].add(owner)
        return next((self._given[key] for key in found if key), None)

    def term(self, label: str, columns: Sequence[str], transformed: bool = False) -> str:
        """By the term, or by its one column. If the effect is for a unit of a `transformed`
        column, the transformation stays: "log(Bilirubin)"."""
        self._known[label] = None
        own = self._find([label], label)
        name = self._find(columns, label) if len(columns) == 1 else None
        if own is not None or name is None:
            return label if own is None else own
        if not transformed:
            return name
        bare = label[2:-1] if label.startswith("I(") else label
        return re.sub(rf"`?(?<![\w.]){re.escape(columns[0])}(?![\w.(])`?", lambda _: name, bare)

    def interaction(self, label: str, parts: Sequence[str]) -> str:
        self._known[label] = None
        return self._find([label], label) or " × ".join(parts)

    def level(self, variable: str, columns: Sequence[str], level: str) -> str:
        """By "column=level", "term=level", or the level alone."""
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
            if len(owners) > 1 and re.fullmatch(r"-?[\d.]+", key):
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
