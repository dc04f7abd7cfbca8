"""Splines, anova's types and variable_tests, against survival, rms and car, and against refits."""

import pickle

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.data.columns import Columns
from survform.formula.evaluate import Scope
from survform.formula.parser import parse
from tests.support import close, frozen

R, Y = frozen("effects"), "Surv(time, status) ~ "
ALIASED = pytest.mark.filterwarnings("ignore:.*cannot be estimated and is given as NaN")


def basis(text, data):
    return Scope(Columns(data), {}).column(parse(text)).values


@pytest.fixture
def trial(veteran):
    return veteran.assign(arm=veteran["trt"].astype("category"), old=veteran["age"] > 62)


@pytest.mark.filterwarnings("ignore:.*so many ties")
@pytest.mark.parametrize("name", R["knots"])
def test_rcs_matches_rms(name):
    x = np.array(R["knots"][name]["x"])
    for count, expected in enumerate(R["knots"][name]["basis"], 3):
        close(basis(f"rcs(x, {count})", {"x": x})[x.argmax()], expected)


@pytest.mark.parametrize("call", R["nsk"])
def test_nsk_matches_survival(lung, call):
    close(basis(call, lung)[:3], R["nsk"][call])


@pytest.mark.parametrize(
    "term", ["rcs(age, 2)", "rcs(age, c(50, 50, 60))", "rcs(sex, 3)", "nsk(age, 2, b = 0.6)"]
)
def test_a_spline_with_unusable_knots_is_refused(lung, term):
    with pytest.raises(sf.SurvformError, match="knots|b from"):
        sf.coxph(Y + term, lung)


def test_lost_knots_are_pointed_out(lung):
    with pytest.warns(sf.SurvformWarning, match="there are 4 knots"):
        sf.coxph(Y + "rcs(ph.karno, 5)", lung)


@pytest.mark.parametrize("right", R["types"])
def test_type_2_and_3_tests_match_car(trial, right):
    fit = sf.coxph(Y + right, trial)
    for key, expected in R["types"][right].items():
        table = sf.anova(fit, test=key[:-1], typ=int(key[-1]))
        close(table[["statistic", "df"]], expected, 1e-5, 1e-7)


@pytest.mark.parametrize("test", ["lr", "wald", "score"])
@pytest.mark.parametrize("verb", [sf.coxph, sf.survreg])
@pytest.mark.parametrize("right", ["{0} * {1} * karno", "{0} / {1}"])
def test_type_3_is_that_of_sum_contrasts(trial, verb, test, right):
    summed = verb(Y + right.format("C(arm, Sum)", "C(celltype, Sum)"), trial)
    expected = [getattr(summed, f"{test}_test")(terms=t).statistic for t in summed.terms]
    fit = verb(Y + right.format("arm", "relevel(celltype, 'large')"), trial)
    close(sf.anova(fit, test=test, typ="III")["statistic"], expected, 1e-5)


@pytest.mark.parametrize("extra", ["karno", "ridge(karno, theta = 9)"])
def test_type_2_scores_are_those_of_the_smaller_model(trial, extra):
    table = sf.anova(sf.coxph(Y + f"arm * celltype + {extra}", trial), typ=2, test="score")
    additive = sf.coxph(Y + f"arm + celltype + {extra}", trial)
    close(table[:2], additive.drop1("score").iloc[:2, :3], 1e-5)


@ALIASED
@pytest.mark.parametrize(
    ("typ", "test", "df"), [(2, "lr", [1, 3, 2]), (2, "wald", [1, 3, 2]), (3, "lr", [0, 2, 2])]
)
def test_with_an_empty_cell_the_tests_do_not_depend_on_the_coding(trial, typ, test, df):
    data = trial[(trial["celltype"] != "squamous") | (trial["trt"] == 1)]
    codings = "arm * celltype", "C(arm, Sum) * relevel(celltype, 'large')"
    first, second = (sf.anova(sf.coxph(Y + c, data), typ=typ, test=test) for c in codings)
    close(first, second, 1e-5)
    assert first["df"].tolist() == df


def test_wald_types_serve_models_without_a_likelihood_or_with_several_predictors(trial, bmt):
    for verb, options in [(sf.addreg, {}), (sf.crq, {"quantiles": [0.3, 0.5]})]:
        rights = "arm * old", "C(arm, Sum) * C(old, Sum)"
        plain, summed = (verb(Y + right, trial, **options) for right in rights)
        assert sf.anova(plain, typ=2)["df"].tolist() == plain.wald_test_terms()["df"].tolist()
        if verb is sf.addreg:
            close(sf.anova(plain, typ=3), summed.wald_test_terms(), 1e-6)
    rights = "factor(z3) * factor(z10)", "C(z3, Sum) * C(z10, Sum)"
    plain, summed = (sf.coxph("Surv(t2, factor(cause)) ~ " + right, bmt) for right in rights)
    close(sf.anova(plain, typ=3, test="wald"), summed.wald_test_terms(), 1e-5)


def test_the_anova_of_a_penalised_fit_is_that_of_its_nested_refits(lung):
    fit = sf.coxph(Y + "sex + pspline(age, df = 3) + ph.ecog", lung)
    rows = lung.dropna(subset="ph.ecog")
    rights = "1", "sex", "sex + pspline(age, df = 3)", "sex + pspline(age, df = 3) + ph.ecog"
    close(sf.anova(fit), sf.anova(*(sf.coxph(Y + right, rows) for right in rights)), 1e-5)


def test_variable_tests_match_rms(trial):
    fit = sf.coxph(Y + "rcs(karno, 3) * rcs(age, 3) + celltype + rcs(diagtime, 4) * arm", trial)
    table = fit.variable_tests()
    assert table.loc["karno"].index.tolist() == ["total", "interaction", "nonlinear"]
    close(table[["statistic", "df"]], R["variables"], 1e-5)


@pytest.mark.parametrize(
    ("curved", "straight"),
    [
        ("ns(karno, 3) * arm", "karno * arm"),
        ("karno + I(karno^2) + karno:arm + arm", "karno * arm"),
        ("arm / poly(karno, 2)", "arm / karno"),
        ("rcs(log(karno), 4)", "log(karno)"),
        ("karno + I(karno > 60)", "karno"),
        ("tvc(ns(karno, 2), breaks = 90)", "tvc(karno, breaks = 90)"),
        ("pspline(karno)", "karno"),
    ],
)
def test_curvature_is_the_test_against_a_line(trial, curved, straight):
    big, small = sf.coxph(Y + curved, trial), sf.coxph(Y + straight, trial)
    nonlinear = big.variable_tests("lr").loc[("karno", "nonlinear")]
    close(nonlinear, sf.anova(small, big).iloc[1, 1:], 1e-5)


def test_parts_that_a_model_lacks_are_left_out(trial):
    fit = sf.coxph(Y + "log(karno) + factor(prior) + ridge(age, diagtime, theta = 1)", trial)
    table = fit.variable_tests()
    assert table.index.tolist() == [(v, "total") for v in ("karno", "prior", "age", "diagtime")]
    close(table.loc[("age", "total"), "statistic"], fit.tvalues.iloc[2] ** 2)
    both = sf.survreg(Y + "karno", trial, ancillary="~ karno").variable_tests()
    assert both["df"].tolist() == [2]


def test_the_tables_print_convert_and_stay_frames(trial):
    fit = sf.coxph(Y + "arm + celltype", trial)
    table = sf.anova(fit)
    lines = [line.split() for line in str(table).splitlines()]
    assert ["(null)", "-505.449"] in lines
    assert [line[3] for line in lines if line[:1] == ["celltype"]] == ["3"]
    assert type(table[["df"]]) is pd.DataFrame and table["df"].iloc[-1] == 3
    assert str(pickle.loads(pickle.dumps(table))) == str(table)
    for each in (table, fit.drop1("score"), fit.add1("age"), fit.variable_tests()):
        assert isinstance(each, pd.DataFrame)
        for form in ("html", "latex", "csv", "markdown"):
            assert "square" in getattr(each, f"as_{form}")()
    assert "Score test" in str(fit.drop1("score"))


@pytest.mark.parametrize(("n_fits", "typ"), [(1, 4), (1, True), (2, 2)])
def test_an_unknown_type_or_a_type_for_several_fits_is_refused(trial, n_fits, typ):
    fits = [sf.coxph(Y + "arm", trial)] * n_fits
    with pytest.raises(sf.OptionError, match="typ="):
        sf.anova(*fits, typ=typ)


def test_a_model_without_a_likelihood_refuses_likelihood_ratio_tests(trial):
    with pytest.raises(sf.OptionError, match="Use one of 'wald'"):
        sf.addreg(Y + "arm", trial).variable_tests("lr")
