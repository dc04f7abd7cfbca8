"""Every class of result and every public function, found by walking the package."""

import importlib
import inspect
import pkgutil
from functools import cache

import survform as sf
from survform.base.result import Result


def _family(cls):
    return {cls}.union(*map(_family, cls.__subclasses__()))


@cache
def result_classes():
    for module in pkgutil.walk_packages(sf.__path__, "survform."):
        if not module.name.startswith("survform.distributed"):
            importlib.import_module(module.name)
    ours = [cls for cls in _family(Result) if cls.__module__.startswith("survform.")]
    return sorted(ours, key=lambda cls: cls.__name__)


@cache
def public_functions():
    """The package's functions and its results' methods, each once."""
    members = {getattr(sf, name) for name in sf.__all__}
    for cls in result_classes():
        methods = inspect.getmembers_static(cls, inspect.isfunction)
        members |= {method for name, method in methods if not name.startswith("_")}
    ours = [f for f in members if inspect.isfunction(f) and f.__module__.startswith("survform.")]
    return sorted(ours, key=lambda function: function.__qualname__)
