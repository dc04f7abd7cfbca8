"""Survey designs, against R's survey package and against closed forms."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import survform as sf
from survform.effects.design_tests import mixture_pvalue
from tests.inference.sampling.samples import SURVEY, jackknifed, mgus
from tests.support import close, frozen

R, DATA = frozen("designs"), mgus()
FORMULA = "Surv(futime, death) ~ age + sex + hgb + mspike"


@pytest.mark.parametrize(
    ("name", "design", "subset"),
    [
        ("survey", SURVEY, None),
        ("fpc", sf.Survey("wt", "psu", "layer", fpc="psus"), None),
        ("fpc", sf.Survey("wt", "psu", "layer", fpc="(3 + layer) / psus"), None),
        ("rows", sf.Survey("wt", strata="layer"), None),
        ("domain", SURVEY, "psu > 0 & age > 60"),
        ("adjust", sf.Survey("wt", "psu", "lone", lonely="adjust"), None),
        ("certainty", sf.Survey("wt", "psu", "lone", lonely="certainty"), None),
    ],
)
def test_a_cox_fit_matches_r_under_each_design(name, design, subset):
    fit = sf.coxph(FORMULA, DATA, weights=design, subset=subset)
    close(fit.params, R[name]["coef"], 1e-6)
    close(fit.bse, R[name]["se"], 1e-6)
    if "df" in R[name]:
        assert dict(fit.model.sample.facts())["Design df"] == str(R[name]["df"])


def test_jackknife_standard_errors_match_r():
    data, design = jackknifed(DATA, "wt", "layer", "psu")
    fit = sf.coxph("Surv(futime, death) ~ age + sex", data, weights=design, ties="breslow")
    close(fit.bse, R["jackknife"]["se"], 1e-5)


def test_rao_scott_and_wald_tests_match_r():
    complete = "!is.na(hgb) & !is.na(mspike)"
    fit = sf.coxph(FORMULA + " + I(id %% 2)", DATA, weights=SURVEY, subset=complete)
    terms = fit.terms[-2:]
    lr, wald = fit.lr_test(terms=terms), fit.wald_test(terms=terms)
    close([lr.statistic, lr.pvalue, lr.df_denom], R["tests"]["lr"], 1e-4)
    close([wald.statistic / 2, wald.pvalue], R["tests"]["wald"], 1e-6)
    nested = sf.anova(fit.update("Surv(futime, death) ~ age + sex + hgb"), fit)
    close(nested.iloc[1][["statistic", "pvalue"]], [lr.statistic, lr.pvalue], 1e-6)


@pytest.mark.parametrize("verb", [sf.coxph, sf.survreg])
def test_the_scale_of_the_weights_changes_nothing(verb):
    def results(weight):
        fit = verb(
            "Surv(futime, death) ~ age + sex", DATA, weights=sf.Survey(weight, "psu", "layer")
        )
        nested = sf.anova(fit.update(". ~ . - sex"), fit).iloc[1, 1:]
        tables = [nested, sf.anova(fit).iloc[1:, 1:], fit.conf_int(method="profile")]
        return np.concatenate([np.ravel(table) for table in tables])

    close(results("wt / 1000"), results("wt"), 1e-5)


@pytest.mark.parametrize("statistic", [0.5, 2.0, 6.0, 25.0])
def test_the_saddlepoint_is_near_the_integral(statistic):
    def given(z):
        return 2 * stats.norm.pdf(z) * stats.chi2.sf((statistic - 0.4 * z**2) / 1.6, 1)

    exact = integrate.quad(given, 0, 12, points=[np.sqrt(statistic / 0.4)])[0]
    close(mixture_pvalue(statistic, np.array([1.6, 0.4]), np.inf), exact, 0.08)


def test_a_rank_test_has_the_degrees_of_freedom_of_the_design():
    two, three = (
        sf.survdiff(f"Surv(futime, death) ~ {g}", DATA, weights=SURVEY)
        for g in ("sex", "I(id %% 7 %% 3)")
    )
    close([two.pvalue, two.pairwise()["pvalue"][0]], [2 * stats.t.sf(abs(two.z), 27)] * 2)
    close(three.pvalue, stats.f.sf(three.statistic * 26 / (2 * 27), 2, 26))


def test_the_rows_of_a_subject_are_one_unit():
    design = sf.Survey("wt", strata="layer")
    pieces = sf.surv_split("Surv(futime, death) ~ .", DATA, cut=[24, 60])
    split = sf.coxph("Surv(tstart, futime, death) ~ age", pieces, weights=design, id="id")
    close(split.bse, sf.coxph("Surv(futime, death) ~ age", DATA, weights=design).bse)


def test_a_fit_keeps_its_design():
    fit = sf.coxph("Surv(futime, death) ~ age + sex", DATA, weights=SURVEY)
    loaded, fewer = pickle.loads(pickle.dumps(fit)), DATA[DATA["layer"] > 0]
    assert str(loaded) == str(fit)
    assert "33 sampling units in 6 strata" in str(fit)
    close(loaded.update(". ~ age").bse, fit.update(". ~ age").bse)
    close(fit.update(data=fewer).bse, sf.coxph(fit.formula, fewer, weights=SURVEY).bse)


def test_a_bare_column_says_what_it_was_taken_for():
    with pytest.warns(sf.SurvformWarning, match="look like sampling weights"):
        assert "taken as counts" in str(sf.coxph(FORMULA, DATA, weights="wt"))
    with pytest.warns(sf.SurvformWarning, match="look like sampling weights"):
        sf.survfit("Surv(futime, death) ~ sex", DATA, weights="wt")
    assert "taken as sampling weights" in str(sf.coxph(FORMULA, DATA, weights="wt", robust=True))
    assert "taken as counts" in str(sf.coxph(FORMULA, DATA, weights="1 + id %% 3"))
    assert "counts of identical rows" in str(sf.coxph(FORMULA, DATA, weights=sf.Counts("wt")))


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (sf.Survey("ifelse(id == 3, NA, wt)"), "missing in 1 row.*index 2"),
        (sf.Counts("ifelse(id == 3, NA, wt)"), "missing in 1 row"),
        (sf.Survey("wt - 11"), "not negative"),
        (sf.Survey("wt", psu="ifelse(id == 3, NA, psu)"), "for every row"),
        (sf.Survey("wt", "psu", "lone"), "stratum 9 of lone has only one"),
        (sf.Survey("wt", "ifelse(id == 6, 10, 10 * layer + psu)", "layer"), "10 .* several strata"),
        (sf.Survey("wt", "psu", "layer", fpc="psus + psu"), "changes within"),
        (sf.Survey("wt", "psu", "layer", fpc="4"), "units were drawn"),
        (sf.Survey("wt", "psu", "layer", fpc="3 + layer"), "no sampling variance"),
        (sf.Survey("wt", replicates=["1", "id %% 2"], scale=1), "look like factors"),
    ],
)
def test_a_faulty_design_is_refused(design, message):
    with pytest.raises(sf.DataError, match=message):
        sf.coxph(FORMULA, DATA, weights=design)


def test_a_subject_in_two_strata_is_refused():
    with pytest.raises(sf.DataError, match="different strata"):
        sf.coxph(FORMULA, DATA, weights=sf.Survey("wt", strata="layer"), id="id %/% 2")


@pytest.mark.parametrize(
    "options",
    [
        {"lonely": "remove"},
        {"scale": 1},
        {"psu": [1, 2]},
        {"replicates": ["a", "b"]},
        {"replicates": ["a", "b"], "scale": [1, 1, 1]},
        {"replicates": ["a", "b"], "scale": 1, "strata": "s"},
        {"replicates": ["a"], "scale": 1},
    ],
)
def test_faulty_options_are_refused(options):
    with pytest.raises(sf.OptionError):
        sf.Survey("wt", **options)
