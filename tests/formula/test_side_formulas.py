"""Formulas beside the main one. Each is held to the same fit with its terms written out."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import survform as sf
from survform.analysis.resampling.resample import Resampler
from tests.support import close

Y = "Surv(t, d) ~ "


def study():
    rng, n = np.random.default_rng(1), 240
    x, z = rng.normal(size=(2, n))
    arm = 1 * (rng.logistic(size=n) < 0.5 * z + 0.3 * x)
    event = np.where(rng.logistic(size=n) < z - 1, np.inf, rng.weibull(1.5, n) * np.exp(-0.3 * arm))
    censor = rng.uniform(1, 6, n)
    columns = {"t": np.minimum(event, censor), "d": 1 * (event <= censor)}
    return pd.DataFrame(columns | {"arm": arm, "x": x, "z": z})


DATA = study()
NAMED = DATA.assign(arm=np.where(DATA["arm"], "Drug", "Placebo"))


@pytest.mark.parametrize("part", ["cure", "ancillary"])
def test_a_dot_is_every_column_but_the_outcome_and_stays_so(part):
    fit = sf.survreg(Y + "arm", DATA, **{part: "~ . - arm"})
    expected = sf.survreg(Y + "arm", DATA, **{part: "~ x + z"}).params
    close(fit.params, expected)
    close(fit.update(data=DATA.assign(more=DATA["x"] ** 2)).params, expected)
    assert fit.update(**{part: "~ . - x"}).terms == ["arm", f"{part}:z"]


@pytest.mark.parametrize("formula", ["arm ~ .", "arm ~ . - t - d"])
def test_a_propensitys_dot_leaves_out_the_outcome_and_the_id(formula):
    data = DATA.assign(id=DATA.index)
    fit = sf.coxph(Y + "arm", data, weights=sf.Propensity(formula), id="id")
    expected = sf.coxph(Y + "arm", DATA, weights=sf.Propensity("arm ~ x + z"))
    close(fit.summary_frame(), expected.summary_frame())
    assert "arm ~ x + z" in str(fit.summary())


def test_balance_must_be_told_the_outcome():
    assert list(sf.Propensity("arm ~ . - t - d").balance(DATA).to_frame().index) == ["x", "z"]
    with pytest.warns(sf.SurvformWarning, match=r"arm ~ t \+ d \+ x \+ z"):
        sf.Propensity("arm ~ .").balance(DATA)


@pytest.mark.parametrize("function", [sf.coxph, sf.survfit])
@pytest.mark.parametrize("term", ["log(t)", "d"])
def test_the_outcome_is_no_confounder(function, term):
    with pytest.warns(sf.SurvformWarning, match="which is the outcome"):
        function(Y + "arm", DATA, weights=sf.Propensity(f"arm ~ x + {term}"))


@pytest.mark.parametrize("focal", ["a", "b", "c"])
def test_focal_weights_are_ratios_of_a_multinomial_fits_probabilities(focal):
    data = DATA.assign(arm=np.where(DATA.index % 3, np.where(DATA["arm"], "a", "b"), "c"))
    codes = np.searchsorted(["a", "b", "c"], data["arm"])
    chances = sm.MNLogit(codes, sm.add_constant(data["x"].to_numpy())).fit(disp=0).predict()
    expected = chances[:, "abc".index(focal)] / chances[np.arange(len(data)), codes]
    close(sf.Propensity("arm ~ x", "att", focal=focal).balance(data).weights, expected, 1e-6)


def test_focal_equals_coding_the_treated_as_one(tmp_path):
    weights = sf.Propensity("arm ~ x + z", "att", focal="Drug")
    coded = sf.Propensity("arm ~ x + z", "att")
    sf.coxph(Y + "I(arm == 'Drug')", NAMED, weights=weights).save(tmp_path / "fit")
    fit = sf.load(tmp_path / "fit").update()
    close(fit.summary_frame(), sf.coxph(Y + "arm", DATA, weights=coded).summary_frame())
    close(weights.balance(NAMED).to_frame(), coded.balance(DATA).to_frame())


@pytest.mark.parametrize("arm", [NAMED["arm"], NAMED["arm"].astype("category"), DATA["arm"] + 1])
def test_a_treated_level_that_only_sorts_last_is_named(arm):
    with pytest.warns(sf.SurvformWarning, match="= ('Placebo'|2) as the treated"):
        sf.coxph(Y + "arm", DATA.assign(arm=arm), weights=sf.Propensity("arm ~ x", "att"))


@pytest.mark.parametrize(
    "arm", [DATA["arm"] == 1, pd.Categorical(NAMED["arm"], ["Placebo", "Drug"])]
)
def test_a_treated_level_that_is_plain_needs_no_focal(arm):
    weights = sf.Propensity("arm ~ x", "att")
    close(*(sf.coxph(Y + "arm", d, weights=weights).params for d in (DATA, DATA.assign(arm=arm))))


def test_a_focal_that_cannot_be_honoured_is_refused():
    with pytest.raises(sf.OptionError, match="no use"):
        sf.Propensity("arm ~ x", focal=1)
    with pytest.raises(sf.DataError, match="'Drug'"):
        sf.Propensity("arm ~ x", "att", focal="drug").balance(NAMED)


@pytest.mark.parametrize("part", ["cure", "ancillary"])
@pytest.mark.parametrize(("main", "side"), [("arm", "z"), ("z", "arm")])
def test_adjusted_curves_are_mean_predictions_over_all_formulas(part, main, side):
    fit = sf.survreg(Y + main, DATA, **{part: f"~ {side}"})
    expected = [fit.predict(DATA.assign(arm=k), "survival", times=1).mean().item() for k in (0, 1)]
    close(fit.adjusted_curves("arm").at(1)["survival"], expected, 1e-6)


def test_the_treated_as_a_population_are_put_in_each_arm():
    fit, treated = sf.coxph(Y + "arm + x", NAMED), NAMED[NAMED["arm"] == "Drug"]
    both = fit.adjusted_curves("arm", treated, values=["Drug", "Placebo"])
    close(fit.adjusted_curves("arm", treated).at(1)["survival"], both.at(1)["survival"])


def test_the_dot_of_a_censoring_model_leaves_out_the_outcome():
    fit, new = sf.coxph(Y + "arm + x", DATA[:80]), DATA[80:]
    close(*(sf.assess(fit, [2], new, censoring=c).auc["auc"] for c in ("~ .", "~ arm + x + z")))
    with pytest.warns(sf.SurvformWarning, match="which is the outcome"):
        sf.assess(fit, [1], new, censoring="~ x + I(t > 0.2)")


@pytest.mark.parametrize("role", ["weights", "ancillary"])
def test_a_resample_keeps_the_values_of_a_cluster_that_another_formula_reads(role):
    data = DATA.assign(site=(DATA.index % 20) ** 2 / 100).eval("copy = site")

    def resampled(column):
        formulas = {"weights": sf.Propensity(f"arm ~ {column}"), "ancillary": f"~ {column}"}
        fit = sf.survreg(Y + "arm + cluster(site)", data, **{role: formulas[role]})
        return Resampler(fit).refit(np.arange(20) % 3).update().params

    close(resampled("site"), resampled("copy"))


def test_a_pooled_univariable_fit_trims_each_imputation_as_its_fit_did():
    weights = sf.Propensity("arm ~ x + z", trim=0.3)
    tables = [DATA.assign(x=DATA["x"] + np.sin(k * DATA.index)) for k in (1, 2)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fits use between")
        pooled = sf.pool([sf.coxph(Y + "arm", table, weights=weights) for table in tables])
        alone, adjusted = sf.regression_table(pooled, univariable=True).to_frame()["estimate"]
    close(alone, adjusted)


def test_labels_that_are_added_warn_only_if_groups_merge():
    data = DATA.assign(site=DATA.index % 12, ward=DATA.index % 5).eval("hundreds = 100 * site")
    with pytest.warns(sf.SurvformWarning, match=r"interaction\(site, ward\)"):
        sf.coxph(Y + "x", data, cluster="site + ward")
    clusters = ("hundreds + ward", "interaction(site, ward)")
    close(*(sf.coxph(Y + "x", data, cluster=cluster).bse for cluster in clusters))
