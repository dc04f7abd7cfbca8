"""Each special, argument and option is honoured or refused, in every function."""

import contextlib
import inspect
import warnings

import numpy as np
import pytest

import survform as sf
from tests.properties.verbs import CASES, NEW, differ, sample

DATA = sample()
cases = pytest.mark.parametrize("case", CASES, ids=str)

OTHER_VERBS = {
    "cch": lambda fit: {
        "formula": "Surv(t, d) ~ x",
        "data": DATA,
        "subcoh": "id >= 0",
        "id": "id",
        "cohort_size": 1000,
    },
    "impute": lambda fit: {
        "formula": "Surv(t, d) ~ x",
        "data": DATA.assign(x=DATA["x"][3:]),
        "m": 2,
    },
    "pool": lambda fit: {"fits": [fit, fit]},
    "surv_split": lambda fit: {"formula": "Surv(t, d) ~ x", "data": DATA, "cut": [3]},
    "tmerge": lambda fit: {"base": DATA[["id"]], "updates": DATA, "id": "id", "e": "event(t, d)"},
    "illness_death": lambda fit: {
        "illness": "Surv(t, d)",
        "death": "Surv(t + d, z)",
        "data": DATA[["t", "d", "z"]],
    },
    "rttright": lambda fit: {"formula": "Surv(t, d) ~ z", "data": DATA},
    "finegray": lambda fit: {"formula": "Surv(t, ev) ~ x", "data": DATA},
    "pseudo": lambda fit: {"curves": sf.survfit("Surv(t, d) ~ z", DATA), "times": [5]},
    **dict.fromkeys(
        ["survexp", "net_survival"],
        lambda fit: {
            "formula": "Surv(100 * t, d) ~ z",
            "data": DATA.assign(age=60),
            "ratetable": sf.RateTable({"age": [0], "rate": [0.1]}, year=None),
        },
    ),
    "neardate": lambda fit: {"id1": [1] * 3, "id2": [1] * 3, "y1": [2, 3, 4], "y2": [1, 3, 5]},
    "lifetable_from_counts": lambda fit: {"breaks": [0, 1, 2], "n_event": [3, 4]},
    "survival_table": lambda fit: {"formula": "Surv(t, d) ~ g", "data": DATA},
    "statefig": lambda fit: {"connect": sf.survfit("Surv(t, factor(5 * d)) ~ 1", DATA)},
    "coxme": lambda fit: {"formula": "Surv(t, d) ~ x + (1 | c)", "data": DATA},
    "screen": lambda fit: {"formula": "Surv(t, d) ~ x", "data": DATA, "columns": ["z"]},
    "brier": lambda fit: {"fit": fit, "times": [5]},
    **dict.fromkeys(["cox_zph", "step", "regression_table"], lambda fit: {"fit": fit}),
    "subgroups": lambda fit: {"fit": fit, "treatment": "g", "by": "z"},
    **dict.fromkeys(["bootstrap", "validate"], lambda fit: {"fit": fit, "n_boot": 5}),
    "assess": lambda fit: {"models": fit, "times": [5]},
    **dict.fromkeys(["anova", "compare"], lambda fit: {}),
}


def test_the_tables_hold_every_public_function():
    verbs = {name for name in sf.__all__ if inspect.isfunction(getattr(sf, name))}
    assert verbs == {case.verb for case in CASES} | set(OTHER_VERBS) | {"load"}


SPECIALS = "strata(s) cluster(c) offset(o) tt(o) tvc(o,df=2) frailty(c,theta=1) ridge(o,theta=5)"
CHANGES = {
    "weights": "w",
    "subset": "id > 9",
    "cluster": "c",
    "cengroup": "s",
    "istate": "s",
    "alpha": 0.2,
    "conf_type": "plain",
    "start_time": 5,
    "min_risk": 20,
    "alternative": "less",
    "firth": True,
    "tt": lambda x, t: x * t,
    "scale": 2,
    "seed": 4,
    "rho": 0.5,
    "gamma": 0.5,
    "reverse": True,
}


@cases
def test_each_option_changes_the_result_or_is_refused(case):
    # Without its bootstrap, a curve has no standard errors for an option to change.
    fixed = {"n_boot": 5} if "n_boot" in case.options else {}
    plain = case.numbers(DATA, **fixed)
    changes = [{name: value} for name, value in CHANGES.items() if name in case.keywords]
    # surv_check reads a fit's formula only for its rows, and collett may drop any term.
    if case.verb not in ("surv_check", "collett"):
        specials = [s for s in SPECIALS.split() if s not in case.right]
        changes += [{"formula": f"{case.formula} + {special}"} for special in specials]
    for change in changes:
        with contextlib.suppress(sf.SurvformError):
            assert differ(case.numbers(DATA, **fixed, **change), plain), change


WRONG = [object(), np.ones((2, 2)), {1: 2}, [None, "?"]]
LENIENT = {"context", "data", "formula", "fits", "columns", "options"}


def refuses(function, arguments, names):
    """Check that each named argument refuses every value in WRONG, with one of our errors."""
    for name in set(names) - LENIENT:
        for wrong in WRONG:
            with warnings.catch_warnings(), pytest.raises(sf.SurvformError):
                warnings.simplefilter("ignore", sf.SurvformWarning)
                function(**(arguments | {name: wrong}))
                pytest.fail(f"{function} took {name}={wrong!r}")


@cases
def test_options_of_the_wrong_type_are_refused(case):
    refuses(lambda **changes: case(DATA, **changes), {}, case.keywords)


@pytest.mark.parametrize("verb", OTHER_VERBS)
def test_the_other_functions_refuse_options_of_the_wrong_type(verb):
    fit, function = sf.coxph("Surv(t, d) ~ x + g", DATA), getattr(sf, verb)
    arguments = OTHER_VERBS[verb](fit)
    fits = () if arguments else (fit,)
    names = inspect.signature(function).parameters
    refuses(lambda **given: function(*fits, **given), arguments, names)


@cases
def test_swapped_arguments_are_pointed_out(case):
    with pytest.raises(sf.FormulaError, match="formula comes first"):
        getattr(sf, case.verb)(DATA, case.formula, **case.options)
    if case.left == "Surv(t, d)":
        with pytest.raises(sf.DataError, match="status comes last"):
            case(DATA, f"Surv(d, t) ~ {case.right}")


@pytest.mark.filterwarnings("ignore::survform.SurvformWarning")
@pytest.mark.parametrize("case", [c for c in CASES if "maxiter" in c.keywords], ids=str)
def test_methods_of_fits_refuse_what_they_do_not_know(case):
    fit = case(DATA)
    for kind, needs in fit._prediction_kinds.items():
        grid = {"times": [3]} if needs == "times" else {}
        for method in (fit.predict, fit.get_prediction):
            with pytest.raises(sf.OptionError):
                method(DATA[:2], kind, **grid, type="risk")
    with pytest.raises(sf.SurvformError):
        fit.predict("survival", NEW)
    refuses(fit.predict, {}, ["kind", "times", "probs"])
    refuses(fit.wald_test, {}, ["terms"])
    refuses(fit.conf_int, {}, ["alpha", "method"])


@pytest.mark.parametrize("times", [True, "5", [], [1, None]])
def test_times_are_numbers(times):
    with pytest.raises(sf.OptionError, match="times must be"):
        sf.survfit("Surv(t, d) ~ 1", DATA).at(times)


@pytest.mark.parametrize("size", [1e-320, 1e308])
def test_weights_and_times_too_extreme_to_compute_with_are_refused(size):
    with pytest.raises(sf.DataError, match="too extreme"):
        sf.coxph("Surv(t, d) ~ x", DATA, weights=np.full(len(DATA), size))
    with pytest.raises(sf.DataError, match="vast"):
        sf.Surv([1, 1e308])


ESTIMATING = ("aareg", "addreg", "aftreg", "ahreg", "crq", "mrlreg", "rmstreg")


@pytest.mark.parametrize("case", [c for c in CASES if c.verb in ESTIMATING], ids=str)
def test_weights_that_leave_few_events_are_pointed_out(case):
    with warnings.catch_warnings(record=True) as caught, contextlib.suppress(sf.DataError):
        warnings.simplefilter("always", sf.SurvformWarning)
        case(DATA, weights=np.logspace(-8, 8, len(DATA)))
        assert any("so unequal" in str(warning.message) for warning in caught)


def test_aareg_names_near_collinearity():
    with pytest.raises(sf.DataError, match="collinear"):
        sf.aareg("Surv(t, d) ~ x + I(x + 5e-5 * o)", DATA)
