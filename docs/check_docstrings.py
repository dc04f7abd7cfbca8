"""Check the docstring of every public function, class and method with numpydoc.

python docs/check_docstrings.py [part of a module's name ...]
"""

import importlib
import inspect
import pkgutil
import sys
from functools import cached_property

from numpydoc import validate
from reference_pages import is_refusal, source_of

import survform as sf
from survform.base.model import Model
from survform.base.result import Result
from survform.report.summary import Summary
from survform.sklearn import SurvivalEstimator

# A summary; known sections, in order; every parameter, with its type and meaning; what is
# returned; an example.
CHECKS = {"GL06", "GL07", "GL08", "SS01", "PR01", "PR02", "PR03", "PR04", "PR07", "PR10"}
CHECKS |= {"RT01", "RT03", "EX01"}


def family(cls):
    return {cls}.union(*map(family, cls.__subclasses__()))


def public():
    """Each public object, by its full name, and the checks that it must pass."""
    for module in pkgutil.walk_packages(sf.__path__, "survform."):
        importlib.import_module(module.name)
    named = [getattr(sf, name) for name in sf.__all__ if callable(getattr(sf, name))]
    named += [SurvivalEstimator, sf.datasets.load, sf.datasets.describe, sf.datasets.names]
    for item in named:
        plain = inspect.isclass(item) and issubclass(item, Exception)
        yield f"{item.__module__}.{item.__qualname__}", {"GL08"} if plain else CHECKS
    classes = {Summary, *filter(inspect.isclass, named)} | family(Result) | family(Model)
    for cls in (cls for cls in classes if not cls.__module__.startswith("survform.distributed")):
        for name in dir(cls):
            member = inspect.getattr_static(cls, name, None)
            attribute = isinstance(member, property | cached_property)
            code = source_of(member)
            if not inspect.isfunction(code) or name.startswith("_") or is_refusal(code):
                continue
            if name == "initialize":  # statsmodels' hook, which users never call
                continue
            inherits = not code.__doc__ and inspect.getdoc(getattr(cls, name))
            if code.__module__.startswith("survform.") and not inherits:
                yield f"{code.__module__}.{code.__qualname__}", {"GL08"} if attribute else CHECKS


if __name__ == "__main__":
    problems = [
        f"{name}: {message}"
        for name, checks in sorted(dict(public()).items())
        if any(part in name for part in sys.argv[1:] or [""])
        for code, message in validate.validate(name)["errors"]
        if code in checks
    ]
    print("\n".join(problems) or "The docstrings are complete.")
    sys.exit(bool(problems))
