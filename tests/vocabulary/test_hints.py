"""A name from R or lifelines gets a hint, and the code in the hint runs."""

import inspect
import re

import numpy as np
import pytest
from matplotlib import pyplot

import survform as sf
from survform import advice
from tests.vocabulary.members import public_functions

FORMULA = "Surv(time, status) ~ sex"


@pytest.fixture(scope="module")
def names():
    """The variables that the hints use."""
    data = sf.datasets.load("lung")[["time", "status", "age", "sex"]][::2]
    data = data.assign(start=0, weight=2.0, id=np.arange(len(data)))
    data["cause"] = (data["status"] == data["status"].max()) * (1 + data["id"] % 2)
    fit = sf.coxph("Surv(time, status) ~ age + sex", data)
    results = {"fit": fit, "curves": sf.survfit(FORMULA, data), "test": sf.survdiff(FORMULA, data)}
    inputs = {"data": data, "new": data[:2], "formula": FORMULA, "times": [365], "tau": 365}
    return {"sf": sf} | results | inputs


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


CODE = {code for text in advice._ARGUMENTS.values() for code in re.findall("`(.+?)`", text)}
CODE |= {*advice._FUNCTIONS.values(), *advice._METHODS.values()}


@pytest.mark.filterwarnings("ignore::survform.SurvformWarning")  # on the sample, not the code
@pytest.mark.parametrize("code", sorted(CODE))
def test_the_code_in_a_hint_runs(code, names):
    assert eval(code, dict(names)) is not None


@pytest.mark.parametrize("guess", advice._ATTRIBUTES)
def test_the_attribute_in_a_hint_exists_and_runs(guess, names):
    hinted = []
    for owner in ("fit", "curves", "test"):
        try:
            getattr(names[owner], guess)
        except AttributeError as error:
            hinted += [owner + code for code in re.findall(r"Write (\..*) instead", str(error))]
    assert hinted
    assert all(eval(code, dict(names)) is not None for code in hinted)


def test_every_synonym_is_an_argument_of_some_function():
    arguments = {name for f in public_functions() for name in inspect.signature(f).parameters}
    offered = {name for ours in advice._SYNONYMS.values() for name in ours}
    assert offered - arguments <= {"baseline"}  # which predict() takes among its **options


def test_no_hinted_name_is_one_of_the_package():
    assert not set(advice._FUNCTIONS) & set(sf.__all__)


@pytest.mark.parametrize(
    ("code", "hint"),
    [
        ("sf.KaplanMeierFitter", r"sf\.survfit\("),
        ("sf.logrank_test", r"sf\.survdiff\("),
        ("sf.coxhp", "Did you mean 'coxph'"),
        ("fit.check_assumptions", r"sf\.cox_zph\(fit\)"),
        ("fit.predict(new, 'survival', times=1, conditional_after=3)", "start_time=.*the origin"),
        ("sf.survfit(formula, data, influence=True)", r"sf\.pseudo"),
        ("sf.survreg(formula, data, dist='t', parms=8)", "df=8"),
        ("sf.coxph(formula, data, duration_col='time')", r"Surv\(time, status\)"),
        ("sf.coxph(formula, data, weights_col='weight')", "Write weights="),
        ("sf.crr(formula, data, failcode=2)", "Write cause="),
        ("curves.plot(at_risk_counts=True)", "Write at_risk="),
    ],
)
def test_a_wrong_guess_gets_the_right_hint(code, hint, names):
    with pytest.raises((AttributeError, sf.OptionError), match=hint):
        eval(code, dict(names))
