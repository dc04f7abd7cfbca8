"""A survey's intervals use Student's t, and every table's p-values agree with its intervals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survform as sf
from tests.inference.sampling.samples import jackknifed, small
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore::survform.SurvformWarning")

DATA, NEW = small(), pd.DataFrame({"x": [0.5], "z": [1]})
Y, STATES = "Surv(t, d) ~ ", "Surv(t, factor(ev)) ~ "
SURVEY = sf.Survey("w", psu="c")  # 12 units in one stratum, so 11 degrees of freedom


def predicted(fit, kind, alpha, **options):
    return fit.get_prediction(NEW, kind, alpha=alpha, **options)


def of_fit(fit, alpha):
    curves = fit.adjusted_curves("z", alpha=alpha)
    tables = [fit.summary_frame(alpha), fit.t_test().summary_frame(alpha), curves.at([9])]
    return [*tables, fit.survfit(NEW, alpha=alpha).at([9])]


def of_curves(curves):
    return [curves.at([9]), curves.cumhaz([9]), curves.rmst(9), curves.compare("rmst", 9)]


def of_regression(fit, alpha):
    return [
        *of_fit(fit, alpha),
        *of_curves(fit.adjusted_curves("z", alpha=alpha)),
        *(predicted(fit, kind, alpha) for kind in ("lp", "terms", "quantile")),
        *(predicted(fit, kind, alpha, times=[9]) for kind in ("survival", "cumhaz", "rmst")),
        fit.hazard_ratios(alpha),
        fit.contrast("x", alpha=alpha).to_frame(),
        sf.regression_table(fit, alpha=alpha).to_frame(),
    ]


def of_states(weights, alpha):
    fit = sf.coxph(STATES + "x + z", DATA, weights=weights)
    compared = fit.adjusted_curves("z", alpha=alpha).compare("rmst", 9)
    return [*of_fit(fit, alpha), compared, predicted(fit, "probability", alpha, times=9, state="1")]


def of_imputations(verb, weights, **options):
    tables = [DATA.assign(x=DATA["x"].mask(DATA.index < 5, value)) for value in (-1, 0, 1)]
    return sf.pool([verb(table, weights=weights, **options) for table in tables])


TABLES = {
    "coxph": lambda w, a: of_regression(sf.coxph(Y + "x + z", DATA, weights=w), a),
    "survreg": lambda w, a: of_regression(sf.survreg(Y + "x + z", DATA, weights=w), a),
    "crr": lambda w, a: of_fit(sf.crr("Surv(t, ev) ~ x + z", DATA, weights=w), a),
    "addreg": lambda w, a: of_fit(sf.addreg(Y + "x + z", DATA, weights=w), a),
    "states": of_states,
    "tvc": lambda w, a: [
        sf.coxph(Y + "tvc(x, breaks=6)", DATA, weights=w).coefficient_curve("x", [9], a)
    ],
    "discretereg": lambda w, a: [
        predicted(sf.discretereg(Y + "x + z", DATA, weights=w), "hazard", a, times=[4])
    ],
    "rmstreg": lambda w, a: [predicted(sf.rmstreg(Y + "x", DATA, tau=15, weights=w), None, a)],
    "crq": lambda w, a: [sf.crq(Y + "x", DATA, quantiles=[0.3], weights=w).summary_frame(a)],
    "screen": lambda w, a: [sf.screen(Y + "z", DATA, ["x"], weights=w, alpha=a)],
    "survfit": lambda w, a: of_curves(sf.survfit(Y + "z", DATA, weights=w, alpha=a)),
    "occupancy": lambda w, a: [sf.survfit(STATES + "z", DATA, weights=w, alpha=a).rmst(9)],
    "cuminc": lambda w, a: [sf.cuminc("Surv(t, ev) ~ z", DATA, weights=w, alpha=a).at([9])],
    "assess": lambda w, a: [sf.assess(sf.coxph(Y + "x", DATA, weights=w), [9], alpha=a).auc],
    "pooled curves": lambda w, a: of_curves(
        of_imputations(lambda d, **k: sf.survfit(Y + "I(x > 0)", d, **k), w, alpha=a)
    ),
    "pooled predictions": lambda w, a: [
        predicted(of_imputations(lambda d, **k: sf.coxph(Y + "x", d, **k), w), "lp", a)
    ],
}


@pytest.mark.parametrize("name", TABLES)
def test_an_interval_on_t_is_the_normal_one_of_the_same_critical_value(name):
    normal_alpha = 2 * stats.norm.sf(stats.t.isf(0.025, 7))
    student = TABLES[name](sf.Survey("w", psu="c", df=7), 0.05)
    normal = TABLES[name](sf.Survey("w", psu="c", df=np.inf), normal_alpha)
    for got, want in zip(student, normal, strict=True):
        close(got[["lower", "upper"]], want[["lower", "upper"]], 1e-7)
        if "pvalue" in got:
            close(stats.t.isf(got["pvalue"] / 2, 7), stats.norm.isf(want["pvalue"] / 2), 1e-6)


def test_a_fit_loses_a_degree_for_each_parameter_but_the_first():
    """R's survey has df.residual = degf(design) + 1 - coefficients."""
    fit = sf.coxph(Y + "x + z", DATA, weights=SURVEY)
    close(fit.conf_int()["upper"], fit.params + stats.t.isf(0.025, 10) * fit.bse)
    close(fit.pvalues, 2 * stats.t.sf(fit.tvalues.abs(), 10))
    assert fit.wald_test().df_denom == 10


def test_a_curve_has_the_degrees_of_the_design_when_saved_too():
    curve = pickle.loads(pickle.dumps(sf.survfit(Y + "1", DATA, weights=SURVEY)))
    area = curve.rmst(9)
    close(area["upper"], area["rmst"] + stats.t.isf(0.025, 11) * area["std_err"])


def test_given_degrees_hold_for_tests_of_fits_and_of_ranks():
    design = sf.Survey("w", psu="c", df=5)
    fit = pickle.loads(pickle.dumps(sf.coxph(Y + "x + z", DATA, weights=design)))
    assert fit.wald_test().df_denom == fit.lr_test().df_denom == 5
    assert sf.survdiff(Y + "z", DATA, weights=design).df_denom == 5


@pytest.mark.parametrize("df", [0, -1, np.nan, "many", True])
def test_degrees_that_are_no_number_of_one_or_more_are_refused(df):
    with pytest.raises(sf.OptionError, match="df="):
        sf.Survey("w", df=df)


def test_a_model_that_outgrows_the_design_keeps_one_degree_and_warns():
    with pytest.warns(sf.SurvformWarning, match="3 parameters use up the survey design's 2"):
        fit = sf.coxph(Y + "x * z", DATA, weights=sf.Survey("w", psu="c %% 3"))
    assert fit.wald_test(terms="x").df_denom == 1


@pytest.mark.parametrize("replicated", [False, True])
def test_a_profile_limit_has_a_rao_scott_pvalue_of_alpha(replicated):
    data, design = (DATA, SURVEY)
    if replicated:
        data, design = jackknifed(DATA.assign(layer=0), "w", "layer", "c")
    fit = sf.coxph(Y + "x + z", data, weights=design)
    limit = fit.conf_int(method="profile").loc["x", "upper"]
    close(fit.lr_test(([1, 0], limit)).pvalue, 0.05, 1e-6)


def test_a_band_widens_as_the_degrees_fall():
    """At one time, a band is the pointwise interval, but for the error of its simulation."""
    curve = sf.coxph(Y + "x", DATA, weights=sf.Survey("w", psu="c", df=4)).survfit(
        NEW, conf_type="plain"
    )
    band = curve.bands(t_lower=4.1, t_upper=4.2, conf_type="plain")
    close(band["lower"][0], curve.at([4.1])["lower"][0], 0.01)


def test_tukeys_pvalues_follow_the_studentized_range():
    fit = sf.coxph(Y + "factor(ev2)", DATA.assign(ev2=DATA.index % 3), weights=SURVEY)
    table = fit.contrast("ev2", pairwise=True, adjust="tukey").to_frame()
    ranges = np.sqrt(2) * (table["difference"] / table["std_err"]).abs()
    close(table["pvalue"], stats.studentized_range.sf(ranges, 3, 10), 1e-6)


FITS = {
    "survey": lambda: sf.coxph(Y + "x + z", DATA, weights=SURVEY),
    "ordered": lambda: sf.coxph(Y + "ordered(z) + x", DATA, weights=SURVEY),
    "pooled": lambda: of_imputations(lambda d, **k: sf.coxph(Y + "x + z", d, **k), None),
    "firth": lambda: sf.coxph(Y + "x + z", DATA, firth=True),
    "ridge": lambda: sf.coxph(Y + "ridge(x, theta=20) + z", DATA),
    "mixed": lambda: sf.coxme(Y + "x + z + (1 | c)", DATA),
    "exponential": lambda: sf.survreg(Y + "x + z", DATA, dist="exponential", weights=SURVEY),
}


@pytest.mark.parametrize("name", FITS)
def test_a_tables_interval_ends_at_no_effect_when_alpha_is_its_pvalue(name):
    fit = FITS[name]()
    pvalue = sf.regression_table(fit).to_frame()["term_pvalue"].iloc[0]
    row = sf.regression_table(fit, alpha=pvalue).to_frame().query("not reference").iloc[0]
    assert min(abs(row["lower"] - 1), abs(row["upper"] - 1)) < 1e-7


@pytest.mark.parametrize("name", [name for name in FITS if name not in ("pooled", "ordered")])
def test_a_profile_interval_ends_at_no_effect_when_alpha_is_its_pvalue(name):
    fit = FITS[name]()
    pvalue = fit.hazard_ratios(method="profile").loc["z", "pvalue"]
    row = fit.hazard_ratios(pvalue, method="profile").loc["z"]
    assert min(abs(row["lower"] - 1), abs(row["upper"] - 1)) < 1e-4
