"""tt() and tvc() against plain fits to rows that are split at every day."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close, messy_sample

DATA = messy_sample(70).assign(row=range(70))
LEFT = "Surv(start, stop, d) ~ z + strata(s) + "
NEW = pd.DataFrame({"x": [0.7], "z": 1, "s": 0})


def by_day(data):
    days = data.loc[data.index.repeat((data.stop - data.start).astype(int))]
    start = days.start + days.groupby(level=0).cumcount()
    return days.assign(start=start, stop=start + 1, d=days.d * (days.stop == start + 1))


CASES = [
    (
        "tvc(x, breaks = c(3, 8))",
        "I(x * (stop <= 3)) + I(x * (stop > 3 & stop <= 8)) + I(x * (stop > 8))",
        None,
    ),
    ("x + tt(x)", "x + I(x * log(stop))", lambda x, t: x * np.log(t)),
    ("tt(x)", "I(x / stop) + I(x^2 * stop)", [lambda x, t: np.column_stack([x / t, x**2 * t])]),
]


@pytest.mark.parametrize(("term", "split", "tt"), CASES)
def test_everything_agrees_with_split_rows(term, split, tt):
    options = {"weights": "k", "id": "row", "robust": False}
    fit = sf.coxph(LEFT + term, DATA, tt=tt, **options)
    want = sf.coxph(LEFT + split, by_day(DATA), **options)
    close(fit.summary_frame(), want.summary_frame())
    close(fit.update(robust=True).bse, want.update(robust=True).bse)
    close(fit.concordance().estimate, want.concordance().estimate)
    for kind in ("martingale", "deviance", "dfbeta"):
        close(fit.residuals(kind, collapse=True), want.residuals(kind, collapse=True))
    close(fit.residuals("schoenfeld"), want.residuals("schoenfeld"))
    close(fit.predict(DATA, "expected")[DATA.d == 0], fit.predict(kind="expected")[DATA.d == 0])
    path = want.survfit(by_day(NEW.assign(start=0, stop=12, d=0)), id="z")
    columns = ["survival", "std_err"]
    close(fit.survfit(NEW).at([2, 10])[columns], path.at([2, 10])[columns])
    direct = fit.get_prediction(NEW, "survival", times=[2, 10])
    close(direct[["estimate", "std_err"]], path.at([2, 10])[columns])
    close(fit.predict(NEW, "rmst", times=10), path.rmst(10)["rmst"])


def test_a_smooth_coefficient_is_a_natural_spline_in_time():
    knots = np.quantile(DATA.stop[DATA.d == 1], [0, 0.5, 1])
    spline = f"ns(stop, knots = {knots[1]}, Boundary.knots = c({knots[0]}, {knots[2]}))"
    want = sf.coxph(LEFT + f"x + x:{spline}", by_day(DATA))
    fit = sf.coxph(LEFT + "tvc(x, df = 3)", DATA)
    close(fit.llf, want.llf)
    rows = pd.DataFrame({"stop": [2, 9], "x": 1, "z": 0, "s": 0})
    close(
        fit.coefficient_curve("x", [2, 9]).iloc[:, 1:], want.get_prediction(rows, reference="zero")
    )


def test_coefficient_curve_adds_the_plain_and_transformed_terms():
    fit = sf.coxph(
        LEFT + "x + tt(x) + tt(w)",
        DATA,
        tt={"x": lambda x, t: x * t, "w": lambda x, t: np.log(x) * t},
    )
    want = fit.t_test("x + 5 * tt(x)")
    close(fit.coefficient_curve("x", 5)[["estimate", "std_err"]], [want.effect, want.sd])
    close(fit.coefficient_curve("z", [1, 9])["estimate"], [fit.params["z"]] * 2)
    assert fit.update(". ~ . - tt(w)").terms == ["z", "x", "tt(x)"]
    with pytest.raises(sf.OptionError, match="not linear"):
        fit.coefficient_curve("w", 5)


def test_nested_time_effects_are_compared_by_the_likelihood_ratio():
    terms = ("x", "tvc(x, breaks = 4)", "tvc(x, breaks = c(4, 9))", "tvc(x, df = 3)")
    plain, two, three, smooth = (sf.coxph(LEFT + term, DATA) for term in terms)
    for small, big, df in ((plain, two, 1), (two, three, 1), (plain, smooth, 2)):
        close(sf.anova(small, big)[["statistic", "df"]].iloc[1], [2 * (big.llf - small.llf), df])
    with pytest.raises(sf.FormulaError, match="not nested"):
        sf.anova(two, smooth)
    close(three.drop1()["aic"].iloc[1], three.update(f". ~ . - {terms[2]}").aic)
    close(three.add1("g")["statistic"], 2 * (three.update(". ~ . + g").llf - three.llf))


def test_robust_zph_is_the_robust_score_test():
    fit = sf.coxph(LEFT + "x", DATA, weights="w", cluster="c")
    want = fit.update(". ~ . + tt(x)", tt=lambda x, t: x * t).score_test(terms="tt(x)")
    close(
        sf.cox_zph(fit, "identity", robust=True).table.loc["x", "statistic"], want.statistic, 1e-6
    )
    with pytest.warns(sf.SurvformWarning, match="robust=True"):
        sf.cox_zph(fit)


@pytest.mark.parametrize(
    ("term", "tt", "message"),
    [
        ("tt(x)", None, "needs a function"),
        ("x", np.multiply, "no tt"),
        ("tt(x)", [np.add, np.add], "one for each"),
        ("tt(x)", lambda x, t: np.log(x) * t, "not finite"),
        ("tt(x)", lambda x, t: 1.0, "shape"),
        ("tvc(x, breaks = c(5, 2))", None, "increasing"),
        ("tvc(x, breaks = 2, df = 3)", None, "not both"),
        ("tvc(x, df = 90)", None, "Lower df"),
    ],
)
def test_a_faulty_time_effect_is_refused(term, tt, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.coxph(LEFT + term, DATA, tt=tt)


def test_what_cannot_be_predicted_is_refused(tmp_path):
    with pytest.raises(sf.OptionError, match="other rows"):
        sf.coxph(LEFT + "tt(x)", DATA, tt=lambda x, t: x * (t - t.mean())).survfit(NEW)
    fit = sf.coxph(LEFT + "tt(x)", DATA, tt=np.multiply)
    with pytest.raises(sf.OptionError, match="changes with time"):
        fit.predict(NEW)
    fit.save(tmp_path / "fit", rows=False)
    with pytest.raises(sf.StorageError, match="'tt'"):
        sf.load(tmp_path / "fit").survfit(NEW)
    loaded = sf.load(tmp_path / "fit", context={"tt": np.multiply})
    close(loaded.predict(NEW, "cumhaz", times=4), fit.predict(NEW, "cumhaz", times=4))
