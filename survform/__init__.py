"""Survival analysis with R's formulas, R's numbers and statsmodels' results.

The names in `__all__` are the public interface. Each is imported when it is first used.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_MODULES = {
    "errors": "SurvformError FormulaError DataError OptionError StorageError "
    "SurvformWarning ConvergenceWarning",
    "storage.reader": "load",
    "data.response": "Surv",
    "formula.weighting": "Counts",
    "inference.survey": "Survey",
    "tools.propensity": "Propensity",
    "models.cox.case_cohort": "cch",
    "models.imputation.impute": "impute",
    "tools.pool": "pool",
    "api.curves": "survfit survdiff",
    "models.curves.lifetable": "lifetable lifetable_from_counts",
    "models.ranktests.crossing": "pepe_fleming renyi_test maxcombo",
    "models.ranktests.cox_f": "cox_f_test",
    "models.curves.redistribution": "rttright",
    "tools.pseudo": "pseudo",
    "models.curves.followup": "median_followup",
    "models.curves.recurrent": "mean_cumulative",
    "models.curves.person_years": "pyears",
    "models.population.rates": "RateTable",
    "models.population.expected": "survexp",
    "models.population.net": "net_survival",
    "episodes.nearest": "neardate",
    "api.cox": "coxph clogit",
    "api.mixed": "coxme",
    "api.screening": "screen",
    "models.cox.model": "CoxPH",
    "models.cox.zph": "cox_zph",
    "episodes.split": "surv_split",
    "episodes.merge": "tmerge",
    "episodes.check": "surv_check",
    "api.parametric": "survreg",
    "models.parametric.model": "SurvReg",
    "models.parametric.distribution": "Distribution",
    "api.ranking": "rank_distributions",
    "models.interval.transformation": "transreg TransReg",
    "models.interval.quasi_independence": "tsai_test",
    "models.multistate.incidence": "cuminc",
    "models.multistate.fine_gray": "crr FineGray",
    "models.multistate.expansion": "finegray",
    "models.multistate.illness_death": "illness_death",
    "models.semiparametric.aalen": "aareg AalenAdditive",
    "models.semiparametric.lin_ying": "addreg LinYing",
    "models.semiparametric.aft": "aftreg AFTReg",
    "models.semiparametric.accelerated_hazards": "ahreg AHReg",
    "models.semiparametric.quantile": "crq CensoredQuantReg",
    "models.semiparametric.residual_life": "mrlreg MRLReg",
    "models.semiparametric.restricted_mean": "rmstreg RMSTReg",
    "models.semiparametric.discrete": "discretereg DiscreteReg",
    "tools.anova": "anova",
    "tools.subgroups": "subgroups",
    "tools.bootstrap": "bootstrap",
    "tools.selection": "step collett",
    "tools.tables": "compare regression_table",
    "tools.survival_table": "survival_table",
    "tools.statefig": "statefig",
    "tools.scores": "concordance brier",
    "tools.validation.assess": "assess",
    "tools.validation.validate": "validate",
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
