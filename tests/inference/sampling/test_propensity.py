"""Propensity weights, against R, numerical derivatives, and the same steps done by hand."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from scipy import optimize, special

import survform as sf
from tests.inference.sampling.samples import mgus, small
from tests.support import close, frozen

DATA = small()


def test_the_propensities_of_three_treatments_match_r():
    weights = sf.Propensity("cut(id %% 7 + age / 10, c(0, 9, 11, 20)) ~ age + sex")
    balance = weights.balance(mgus())
    close(balance.propensity[:4], frozen("designs")["multinomial"], 1e-4)


@pytest.mark.parametrize(("treatment", "estimand"), [("g", "ate"), ("g", "overlap"), ("z", "att")])
def test_errors_are_those_of_numerical_derivatives(treatment, estimand):
    codes = np.unique(DATA[treatment], return_inverse=True)[1]
    had, x = np.eye(codes.max() + 1)[codes], sm.add_constant(DATA["x"].to_numpy())

    def chances(params):
        return special.softmax(np.insert(x @ params.reshape(2, -1), 0, 0.0, axis=1), axis=1)

    def estimate(factor):
        def score(params):
            return ((x.T * factor) @ (had - chances(params))[:, 1:]).ravel()

        p = chances(optimize.root(score, np.zeros(2 * codes.max()), tol=1e-13).x)
        tilt = {"ate": 1, "att": p[:, 1], "overlap": 1 / (1 / p).sum(axis=1)}[estimand]
        return sf.coxph(formula, DATA, weights=factor * tilt / p[had > 0]).params.to_numpy()

    formula, weights = f"Surv(t, d) ~ {treatment}", sf.Propensity(f"{treatment} ~ x", estimand)
    fit = sf.coxph(formula, DATA, weights=weights, cluster="c")
    moves = [1e-4 * (DATA["c"].to_numpy() == c) for c in range(12)]
    totals = np.array([estimate(np.exp(h)) - estimate(np.exp(-h)) for h in moves]) / 2e-4
    close(fit.params, estimate(np.ones(len(DATA))), 1e-6)
    close(fit.cov_params(), totals.T @ totals, 1e-4)


def test_standardised_differences_and_effective_sizes_match_their_formulas():
    balance = sf.Propensity("z ~ x + g").balance(DATA)
    groups = DATA.assign(w=balance.weights, b=DATA["g"] == "b").groupby("z")
    means = groups.apply(lambda rows: np.average(rows["x"], weights=rows["w"]))
    gaps = [np.diff(groups["x"].mean()), np.diff(means)] / np.sqrt(groups["x"].var().mean())
    close(balance.to_frame().loc["x"], gaps)
    p = groups["b"].mean()
    close(balance.to_frame().loc["g=b", "before"], np.diff(p) / np.sqrt((p * (1 - p)).mean()))
    close(balance._effective_size["effective"], groups["w"].apply(lambda w: w.sum() ** 2 / (w @ w)))
    assert [label.get_text() for label in balance.plot().get_yticklabels()][-1] == "x"
    assert balance.plot_overlap().get_xlabel() == "Probability of z=1"
    pyplot.close("all")
    assert str(pickle.loads(pickle.dumps(balance))) == str(balance)


def test_poor_overlap_is_warned_of():
    data = DATA.assign(z=DATA["x"] + 0.3 * (DATA["c"] % 5 - 2) > 0)
    with pytest.warns(sf.SurvformWarning, match="overlap poorly"):
        sf.survfit("Surv(t, d) ~ z", data, weights=sf.Propensity("z ~ x"))
    sf.survfit("Surv(t, d) ~ z", data, weights=sf.Propensity("z ~ x", "overlap"))


def test_trimming_fits_again_on_the_rest():
    p = sf.Propensity("z ~ x").balance(DATA).propensity.min(axis=1)
    trimmed = sf.coxph("Surv(t, d) ~ z", DATA, weights=sf.Propensity("z ~ x", trim=0.3))
    by_hand = sf.coxph("Surv(t, d) ~ z", DATA[p >= 0.3], weights=sf.Propensity("z ~ x"))
    assert trimmed.nobs == by_hand.nobs < len(DATA)
    close(trimmed.summary_frame(), by_hand.summary_frame())
    alone = sf.regression_table(trimmed.update(". ~ . + x"), univariable=True).to_frame().iloc[0]
    close(alone["estimate"], np.exp(trimmed.params))
    table = sf.survival_table("Surv(t, d) ~ z", DATA, weights=sf.Propensity("z ~ x", trim=0.3))
    ratios = table.to_frame().query("measure == 'hazard_ratio'")[["estimate", "lower", "upper"]]
    close(ratios.iloc[1], trimmed.hazard_ratios().iloc[0, :3])


def test_a_subgroup_has_a_propensity_of_its_own():
    fit = sf.coxph("Surv(t, d) ~ z", DATA, weights=sf.Propensity("z ~ x + g"))
    alone = sf.coxph("Surv(t, d) ~ z", DATA[DATA["g"] == "c"], weights=sf.Propensity("z ~ x"))
    ratios = sf.subgroups(fit, "z", "g").to_frame()[["ratio", "lower", "upper"]]
    close(ratios.iloc[-1], alone.hazard_ratios().iloc[0, :3], 1e-6)


def test_a_subject_counts_once_and_incomplete_rows_not_at_all():
    weights, data = sf.Propensity("z ~ x"), DATA.assign(id=range(len(DATA)), x=DATA["x"][5:])
    pieces = sf.surv_split("Surv(t, d) ~ .", data, cut=[3, 8])
    split = sf.coxph("Surv(tstart, t, d) ~ z", pieces, weights=weights, id="id")
    close(
        split.summary_frame(), sf.coxph("Surv(t, d) ~ z", DATA[5:], weights=weights).summary_frame()
    )
    with pytest.raises(sf.DataError, match="change between the rows"):
        sf.coxph(split.formula, pieces, weights=sf.Propensity("z ~ tstart"), id="id")


def test_the_bootstrap_fits_the_propensity_again():
    weights, seen = sf.Propensity("z ~ x"), []

    def statistic(fit):
        rows = DATA.loc[fit.influence().index]
        seen.append(
            [fit.summary_frame(), sf.coxph(fit.formula, rows, weights=weights).summary_frame()]
        )
        return fit.params

    sf.bootstrap(sf.coxph("Surv(t, d) ~ z", DATA, weights=weights), statistic, n_boot=20)
    assert len(seen) > 20
    close(*zip(*seen, strict=True), 1e-5)


def test_a_loaded_fit_fits_its_propensity_again():
    fit = sf.coxph("Surv(t, d) ~ z", DATA, weights=sf.Propensity("z ~ ns(x, 2) + g"))
    close(pickle.loads(pickle.dumps(fit)).update().bse, fit.bse)
    close(fit.predict({"z": [1]}, "lp"), fit.params)


@pytest.mark.parametrize(
    ("weights", "error", "message"),
    [
        (sf.Propensity("I(x > 0) ~ x"), sf.DataError, "perfectly predicted.*'x'"),
        (sf.Propensity("z ~ I(z == 1 & c == 0)"), sf.DataError, "perfectly predicted"),
        (sf.Propensity("x ~ z"), sf.DataError, "needs 2 to 20 groups"),
        (sf.Propensity("g ~ x", "att"), sf.OptionError, "needs two treatments"),
        (sf.Propensity("z ~ strata(g)"), sf.FormulaError, "takes no strata"),
        (sf.Propensity("g ~ x", trim=0.45), sf.DataError, "leaves no row"),
    ],
)
def test_what_cannot_be_weighted_is_refused(weights, error, message):
    with pytest.raises(error, match=message):
        sf.survfit("Surv(t, d) ~ z", DATA, weights=weights)
