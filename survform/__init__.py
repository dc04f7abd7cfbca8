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
    "nonparametric.lifetable": "lifetable lifetable_from_counts",
    "nonparametric.crossing": "pepe_fleming renyi_test maxcombo",
    "nonparametric.cox_f": "cox_f_test",
    "nonparametric.followup": "median_followup",
    "nonparametric.recurrent": "mean_cumulative",
    "nonparametric.person_years": "pyears",
    "api.cox": "coxph clogit",
    "cox.model": "CoxPH",
    "cox.zph": "cox_zph",
    "episodes.split": "surv_split",
    "episodes.merge": "tmerge",
    "episodes.check": "surv_check",
    "api.parametric": "survreg",
    "parametric.model": "SurvReg",
    "parametric.distribution": "Distribution",
    "api.ranking": "rank_distributions",
    "interval.transformation": "transreg TransReg",
    "interval.quasi_independence": "tsai_test",
    "multistate.incidence": "cuminc",
    "multistate.fine_gray": "crr FineGray",
    "multistate.illness_death": "illness_death",
    "semiparametric.aalen": "aareg AalenAdditive",
    "semiparametric.lin_ying": "addreg LinYing",
    "semiparametric.aft": "aftreg AFTReg",
    "semiparametric.accelerated_hazards": "ahreg AHReg",
    "semiparametric.quantile": "crq CensoredQuantReg",
    "semiparametric.residual_life": "mrlreg MRLReg",
    "semiparametric.restricted_mean": "rmstreg RMSTReg",
    "semiparametric.discrete": "discretereg DiscreteReg",
    "comparison.anova": "anova",
    "comparison.selection": "step collett",
    "comparison.tables": "compare regression_table",
    "comparison.scores": "concordance brier",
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
