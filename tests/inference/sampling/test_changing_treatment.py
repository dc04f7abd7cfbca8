"""Marginal structural models, and products of weights, against statsmodels' logistic regression."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import survform as sf
from tests.support import close

Y = "Surv(start, stop, death) ~ trt"
VARYING = sf.Propensity("trt ~ previous + marker", varying=True, numerator="~ previous")


def visits(n=150, confounding=1.0, stopping=True, seed=0):
    """Up to five visits, at which a marker prompts the treatment. The rows are shuffled."""
    rng = np.random.default_rng(seed)
    subject = np.arange(n)
    previous = np.zeros(n)
    alive = np.ones(n, bool)
    tables = []
    for visit in range(5):
        marker = rng.normal(-0.3 * previous)
        trt = 1.0 * (rng.random(n) < special.expit(previous - 0.5 + confounding * marker))
        trt = trt if stopping else np.maximum(trt, previous)
        wait = rng.exponential(6 * np.exp(-0.5 * marker))
        rows = {"id": subject, "start": visit, "stop": visit + np.minimum(wait, 1)}
        rows |= {"death": 1 * (wait < 1), "trt": trt, "previous": previous, "marker": marker}
        tables.append(pd.DataFrame(rows)[alive])
        alive = alive & (wait >= 1)
        previous = trt
    table = pd.concat(tables, ignore_index=True).sample(frac=1, random_state=1)
    return table.assign(w=1.0 + table.id % 4, psu=table.id % 30, layer=table.id % 2)


ROWS = visits()
FIRST = ROWS.query("start == 0").reset_index(drop=True)


def chance_received(rows, covariates, weights=None):
    x = np.column_stack([np.ones(len(rows)), rows[covariates]])
    p = sm.GLM(rows.trt, x, sm.families.Binomial(), var_weights=weights).fit(tol=1e-13).mu
    return pd.Series(np.where(rows.trt == 1, p, 1 - p), rows.index)


def cumulative(rows, ratio):
    ordered = rows.sort_values("start")
    return ratio[ordered.index].groupby(ordered.id).cumprod()[rows.index]


def stabilised(rows, sampled=None):
    top = chance_received(rows, ["previous"], sampled)
    return cumulative(rows, top / chance_received(rows, ["previous", "marker"], sampled))


@pytest.mark.parametrize(
    ("function", "table"),
    [
        (sf.coxph, lambda fit: fit.summary_frame()),
        (sf.survfit, lambda c: c.at([1, 3])[["survival", "std_err"]]),
    ],
)
def test_the_weights_are_running_products_and_are_taken_as_known(function, table):
    known = function(Y, ROWS.assign(sw=stabilised(ROWS)), weights="sw", cluster="id")
    close(table(function(Y, ROWS, id="id", weights=VARYING)), table(known), rtol=1e-6)


def test_the_numerator_is_by_default_the_share_of_rows():
    fit = sf.coxph(Y, ROWS, id="id", weights=sf.Propensity("trt ~ marker", varying=True))
    ratio = chance_received(ROWS, []) / chance_received(ROWS, ["marker"])
    close(fit.model.frame.weights, cumulative(ROWS, ratio), rtol=1e-6)


def test_a_treatment_that_is_never_stopped_continues_with_probability_one():
    rows = visits(stopping=False)
    starting = rows.query("previous == 0")
    ratio = chance_received(starting, []) / chance_received(starting, ["marker"])
    weights = cumulative(rows, ratio.reindex(rows.index, fill_value=1.0))
    close(sf.coxph(Y, rows, id="id", weights=VARYING).model.frame.weights, weights, rtol=1e-6)


def test_the_summary_and_the_plot_describe_the_weights():
    weights = stabilised(ROWS)
    fit = sf.coxph(Y, ROWS, id="id", weights=VARYING)
    assert f"mean {weights.mean():.3f}, range {weights.min():.3g} to {weights.max():.3g}" in str(
        fit
    )
    assert "taking the weights as known" in str(fit)
    curves = sf.survfit(Y, ROWS, id="id", weights=VARYING)
    mean = next(line for line in curves.plot_weights().lines if line.get_label() == "Mean")
    time, height = mean.get_xydata()[20]
    close(height, weights[(ROWS.start < time) & (time <= ROWS.stop)].mean(), rtol=1e-6)


def test_extreme_weights_get_a_warning():
    with pytest.warns(sf.SurvformWarning, match="weights are extreme"):
        sf.coxph(Y, visits(600, confounding=3), id="id", weights=VARYING)


def test_the_bootstrap_estimates_the_weights_again():
    def error(refit):
        columns = refit.model.request.columns
        names = ["start", "trt", "previous", "marker"]
        rows = pd.DataFrame({name: columns.read(name) for name in names})
        rows["id"] = refit.model.frame.groups["id"].codes
        return np.abs(refit.model.frame.weights / stabilised(rows) - 1).max()

    boot = sf.bootstrap(sf.coxph(Y, ROWS, id="id", weights=VARYING), error, n_boot=2, seed=0)
    close(boot.replicates, [0, 0], atol=1e-6)


def changed(column, value, rows=ROWS):
    """The rows, with one value changed in the second visit of a subject who had five."""
    subject = rows.query("start == 4").id.min()
    return rows.assign(
        **{column: rows[column].mask((rows.id == subject) & (rows.start == 1), value)}
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (changed("start", 0.5), "overlap, at index"),
        (changed("start", 1.5), "leave a gap, at index"),
        (changed("marker", np.nan), "marker.* are missing"),
        (ROWS.assign(previous=ROWS.previous.mask(ROWS.start == 0)), "previous.* are missing"),
        (ROWS.assign(marker=ROWS.trt), "perfectly predicted in some rows, by .*marker"),
        (changed("trt", 0, changed("marker", 60, visits(3000))), "received is zero"),
        (ROWS.assign(trt=ROWS.id % 2), "never changes within a subject"),
    ],
)
def test_bad_histories_are_refused(rows, message):
    with pytest.raises(sf.DataError, match=message):
        sf.coxph(Y, rows, id="id", weights=VARYING)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sf.coxph(Y, ROWS, weights=VARYING), "and id="),
        (lambda: sf.Propensity("a ~ x", numerator="~ 1"), "Give varying=True"),
        (lambda: sf.Propensity("a ~ x", varying=True, trim=0.1), "one for each row"),
        (lambda: sf.Propensity("a ~ x", varying=True, numerator="x"), "one-sided"),
        (lambda: sf.Survey("w") * sf.Survey("v"), "only one sf.Survey"),
        (lambda: sf.Counts("w") * VARYING, "Write the rows out"),
        (lambda: VARYING * VARYING, "twice"),
        (lambda: ROWS.w * VARYING, "sf.Survey"),
        (lambda: sf.coxph(Y, ROWS).plot_weights(), "no estimated weights that change"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(call, message):
    with pytest.raises(sf.SurvformError, match=message):
        call()


def test_a_survey_weights_the_models_and_gives_the_variance():
    design = {"psu": "psu", "strata": "layer", "df": 12}
    rows = ROWS.assign(both=ROWS.w * stabilised(ROWS, ROWS.w))
    known = sf.coxph(Y, rows, id="id", weights=sf.Survey("both", **design))
    fit = sf.coxph(Y, ROWS, id="id", weights=VARYING * sf.Survey("w", **design))
    close(fit.summary_frame(), known.summary_frame(), rtol=1e-6)


@pytest.mark.parametrize("stabilize", [False, True])
def test_a_surveys_variance_accounts_for_the_propensity(stabilize):
    """The reference is the stratified variance of each sampling unit's numerical derivative."""
    rows = FIRST.assign(psu=FIRST.id % 12)
    propensity = sf.Propensity("trt ~ marker", stabilize=stabilize)
    weights = sf.Survey("w", psu="psu", strata="layer") * propensity
    assert weights == propensity * sf.Survey("w", psu="psu", strata="layer")

    def estimates(sampled):
        whole = sampled / chance_received(rows, ["marker"], sampled)
        whole *= chance_received(rows, [], sampled) if stabilize else 1
        known = {"weights": whole.to_numpy()}
        curve = sf.survfit(Y, rows, **known).at(0.8)["survival"]
        return np.append(sf.coxph(Y, rows, ties="breslow", **known).params, curve)

    step = 1e-6
    at_data = estimates(rows.w)
    moved = [estimates(rows.w * (1 + step * (rows.psu == k))) for k in range(12)]
    totals = ((np.array(moved) - at_data) / step).reshape(6, 2, 3)
    variance = 6 * totals.var(axis=0, ddof=1).sum(axis=0)
    fit = sf.coxph(Y, rows, id="id", ties="breslow", weights=weights)
    curves = sf.survfit(Y, rows, id="id", weights=weights).at(0.8)
    close([*fit.params, *curves["survival"]], at_data, rtol=1e-6)
    close([*fit.bse, *curves["std_err"]], np.sqrt(variance), rtol=1e-4)


def test_each_replicate_moves_the_propensity():
    """The reference fits the propensity to each jackknife replicate. Ours takes one Newton step."""
    columns = {f"r{k}": FIRST.w * (FIRST.psu != k) * 30 / 29 for k in range(30)}
    rows = FIRST.assign(**columns)
    options = {"replicates": list(columns), "scale": 29 / 30}
    weights = sf.Survey("w", **options) * sf.Propensity("trt ~ marker")
    refitted = {k: rows[k] / chance_received(rows, ["marker"], rows[k]) for k in ["w", *columns]}
    known = sf.coxph(Y, rows.assign(**refitted), id="id", weights=sf.Survey("w", **options))
    close(sf.coxph(Y, rows, id="id", weights=weights).bse, known.bse, rtol=0.02)


@pytest.mark.parametrize("function", [sf.coxph, sf.survfit])
@pytest.mark.parametrize("rows", [True, False])
def test_a_saved_result_keeps_its_weights_history(function, rows, tmp_path):
    result = function(Y, ROWS, id="id", weights=sf.Survey("w", psu="psu") * VARYING)
    result.save(tmp_path / "result", rows=rows)
    loaded = sf.load(tmp_path / "result")
    assert str(loaded) == str(result)
    close(*(each.plot_weights().lines[1].get_ydata() for each in (loaded, result)))


def test_balance_in_a_survey_is_that_of_the_weighted_means():
    weights = sf.Propensity("trt ~ marker") * sf.Survey("w", psu="psu")
    balance = (weights * sf.Censoring("~ marker")).balance(FIRST)
    whole = FIRST.w / chance_received(FIRST, ["marker"], FIRST.w)
    close(balance.weights, whole, 1e-6)
    arms = [FIRST[FIRST.trt == k] for k in (0, 1)]
    variances = [np.cov(a.marker, aweights=a.w, ddof=0) * len(a) / (len(a) - 1) for a in arms]
    means = [[np.average(a.marker, weights=w[a.index]) for a in arms] for w in (FIRST.w, whole)]
    close(balance.to_frame().loc["marker"], np.diff(means)[:, 0] / np.mean(variances) ** 0.5, 1e-5)


def test_a_product_without_a_propensity_has_no_groups_to_balance():
    with pytest.raises(sf.OptionError, match="one sf.Propensity"):
        (sf.Survey("w") * sf.Censoring("~ marker")).balance(FIRST)
