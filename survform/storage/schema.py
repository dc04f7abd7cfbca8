"""The kinds of object in a saved file, as records.toml lists them."""

from __future__ import annotations

import importlib
import tomllib
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

RECORDS = ("specification", "design", "estimates", "baseline", "rows")


@dataclass(frozen=True)
class Field:
    """Where an attribute is saved. A `derived` one is a cached property, and so optional too."""

    record: str
    attribute: str
    optional: bool
    derived: bool


@dataclass(frozen=True)
class Kind:
    """A class, by its `path` in the package, and its fields by their saved names.

    `reveals` says what such an object gives away about the rows, even when they are left out.
    """

    name: str
    path: str
    fields: dict[str, Field]
    reveals: str | None

    @property
    def cls(self) -> type:
        """Today's class of this kind. A file never chooses what is imported: the schema does."""
        module, _, name = self.path.rpartition(".")
        return getattr(importlib.import_module(module), name)

    def build(
        self, values: dict[str, Any], extra: dict[str, Any] | None = None, subclass: Any = None
    ) -> Any:
        """An object with these fields and `extra` attributes, made without its constructor.

        It is of the user's `subclass`, if that derives from this kind's class.
        """
        lacking = [k for k, field in self.fields.items() if k not in values and not field.optional]
        if lacking:
            raise ValueError(f"its {self.name} has no {lacking[0]!r}")
        derived = isinstance(subclass, type) and issubclass(subclass, self.cls)
        made: Any = object.__new__(subclass if derived else self.cls)
        vars(made).update(extra or {}, **{self.fields[k].attribute: v for k, v in values.items()})
        if hasattr(type(made), "_check_loaded"):
            made._check_loaded()
        return made


@cache
def kinds() -> dict[str, Kind]:
    """Every kind, by name."""
    by_name: dict[str, Kind] = {}
    text = resources.files("survform.storage").joinpath("records.toml").read_text()
    for name, entry in tomllib.loads(text).items():
        fields = dict(by_name[entry["extends"]].fields) if "extends" in entry else {}
        for record in RECORDS:
            for word in entry.get(record, "").split():  # the head of records.toml has the notation
                saved, _, attribute = word.rstrip("?*").partition("=")
                optional, derived = word.endswith(("?", "*")), word.endswith("*")
                fields[saved.lstrip("_")] = Field(record, attribute or saved, optional, derived)
        by_name[name] = Kind(name, f"survform.{entry.get('class')}", fields, entry.get("reveals"))
    return by_name


@cache
def kind_of(cls: type) -> Kind | None:
    """The kind of a class, or of its nearest parent that has one."""
    by_path = {kind.path: kind for kind in kinds().values()}
    paths = (f"{base.__module__}.{base.__name__}" for base in cls.__mro__)
    return next((by_path[path] for path in paths if path in by_path), None)
