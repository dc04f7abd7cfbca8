"""statsmodels' base classes, from the moment that a program has them.

Models and fits extend statsmodels' classes, so that code which checks for those takes ours. They
need none of their methods, and importing them (with `scipy.stats`) would double the wait for a
first fit. So an empty class stands in for each until something else imports them, which a program
must do before it can ask about them.
"""

from __future__ import annotations

import sys
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING, Any

__all__ = ["Model", "LikelihoodModel", "Results", "LikelihoodModelResults"]

_MODULE = "statsmodels.base.model"


class _Loader(SourceFileLoader):
    """Imports statsmodels' classes as usual, and then puts each in its stand-in's place."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == _MODULE else None
        if spec is None or type(spec.loader) is not SourceFileLoader:
            return None
        spec.loader = _Loader(name, spec.loader.path)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        for name in __all__:  # parents first
            old, real = globals()[name], getattr(module, name)
            globals()[name] = real
            for heir in old.__subclasses__() if old.__module__ == __name__ else ():
                heir.__bases__ = tuple(real if base is old else base for base in heir.__bases__)


def _can_wait() -> bool:
    """Not if they are here already, or are bundled in a way that `_Loader` would miss."""
    loader = getattr(find_spec("statsmodels"), "loader", None)
    return _MODULE not in sys.modules and type(loader) is SourceFileLoader


if TYPE_CHECKING or not _can_wait():
    from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults, Model, Results
else:
    Model, LikelihoodModel, Results, LikelihoodModelResults = (type(n, (), {}) for n in __all__)
    sys.meta_path.insert(0, _Loader)
