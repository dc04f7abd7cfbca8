"""Survival analysis with R's formulas, R's numbers and statsmodels' results.

The names in `__all__` are the public interface. Each is imported when it is first used.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_MODULES = {
    "errors": "SurvformError FormulaError DataError OptionError StorageError "
    "SurvformWarning ConvergenceWarning",
    "storage": "load",
    "response": "Surv",
    "api.curves": "survfit survdiff",
    "api.cox": "coxph",
    "cox.model": "CoxPH",
    "comparison.anova": "anova",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
_SUBMODULES = ("datasets", "limits")
__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"survform.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'survform' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"survform.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
