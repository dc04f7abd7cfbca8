"""Survival analysis with R's formulas, R's numbers and statsmodels' results.

The names in `__all__` are the public interface. Each is imported when it is first used.
"""

import importlib
from typing import Any

__version__ = "0.3.0"

_MODULES = {
    "errors": "SurvformError FormulaError DataError OptionError StorageError "
    "SurvformWarning ConvergenceWarning",
    "storage.reader": "load",
    "data.response": "Surv",
    "formula.weighting": "Counts",
    "inference.sampling.survey": "Survey",
    "inference.sampling.propensity": "Propensity",
    "models.censoring.weights": "Censoring",
    "models.cox.case_cohort": "cch",
    "analysis.missing.impute": "impute",
    "analysis.pooling.pool": "pool",
    "api.curves": "survfit survdiff",
    "models.nonparametric.lifetable": "lifetable lifetable_from_counts",
    "models.ranktests.crossing": "pepe_fleming renyi_test maxcombo",
    "models.ranktests.cox_f": "cox_f_test",
    "models.nonparametric.redistribution": "rttright",
    "curves.pseudo": "pseudo",
    "models.nonparametric.followup": "median_followup",
    "models.nonparametric.recurrent": "mean_cumulative",
    "models.nonparametric.person_years": "pyears",
    "models.population.rates": "RateTable",
    "models.population.expected": "survexp",
    "models.population.net": "net_survival",
    "episodes.nearest": "neardate",
    "api.cox": "coxph clogit",
    "api.mixed": "coxme",
    "analysis.selection.screening": "screen",
    "models.cox.model": "CoxPH",
    "analysis.diagnostics.zph": "cox_zph",
    "episodes.split": "surv_split",
    "episodes.merge": "tmerge",
    "episodes.check": "surv_check",
    "api.parametric": "survreg",
    "models.parametric.model": "SurvReg",
    "models.parametric.distribution": "Distribution",
    "analysis.selection.ranking": "rank_distributions",
    "models.interval.transformation": "transreg TransReg",
    "models.interval.quasi_independence": "tsai_test",
    "models.competing.incidence": "cuminc",
    "models.competing.fine_gray": "crr FineGray",
    "models.recurrent.model": "recreg",
    "models.competing.expansion": "finegray",
    "models.multistate.illness_death": "illness_death",
    "models.additive.aalen": "aareg AalenAdditive",
    "models.additive.lin_ying": "addreg LinYing",
    "models.accelerated.aft": "aftreg AFTReg",
    "models.accelerated.accelerated_hazards": "ahreg AHReg",
    "models.quantile.model": "crq CensoredQuantReg",
    "models.mean_time.residual_life": "mrlreg MRLReg",
    "models.mean_time.restricted_mean": "rmstreg RMSTReg",
    "models.discrete.model": "discretereg DiscreteReg",
    "analysis.selection.anova": "anova",
    "analysis.subgroups.subgroups": "subgroups",
    "analysis.resampling.bootstrap": "bootstrap",
    "analysis.selection.stepwise": "step collett",
    "analysis.tables.regression": "compare regression_table",
    "analysis.tables.survival": "survival_table",
    "plotting.statefig": "statefig",
    "analysis.validation.scores": "concordance brier",
    "analysis.validation.assess": "assess",
    "analysis.validation.validate": "validate",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
_SUBMODULES = ("datasets", "limits")
__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"survform.{name}")
    if name not in _HOMES:
        if name.startswith("_"):  # Python and its tools probe for these
            raise AttributeError(f"module 'survform' has no attribute {name!r}")
        from survform.advice import unknown_function

        raise unknown_function(name, sorted(__all__))
    value = globals()[name] = getattr(importlib.import_module(f"survform.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
