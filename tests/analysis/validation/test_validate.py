import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.analysis.resampling.resample import Resampler
from survform.base.draws import generators
from survform.numerics.inversions import inversion_weights
from tests.support import close

Y = "Surv(time, status) ~ "


def measures(fit, data, time, fitter=sf.coxph, left=Y, more=""):
    """The four measures of a fit on some rows, by the public functions."""
    rows = data.assign(lp=fit.predict(data))
    scores = sf.assess(fit, time, data)
    slope = fitter(f"{left}lp{more}", rows).params["lp"]
    return np.array(
        [sf.concordance(fit, data).estimate, slope, *scores.auc["auc"], *scores.brier["brier"]]
    )


@pytest.mark.filterwarnings("ignore::survform.SurvformWarning")
@pytest.mark.parametrize("kind", ["plain", "strata", "clusters", "select", "lasso", "crr"])
def test_the_bootstrap_is_a_loop_of_refits(veteran, kind):
    # Without censoring before the time, a resample's censoring weights are the sample's.
    data = veteran[(veteran.status == 1) | (veteran.time > 60)].assign(c=lambda d: d.index // 3)
    data = data.assign(age=data.age + data.index / 200)  # so that no two risks are tied
    data = data.assign(cause=data.status * (1 + (data.index % 4 == 0)))
    data = data[data.status == 1] if kind == "crr" else data
    more = {"strata": " + strata(trt)", "clusters": " + cluster(c)"}.get(kind, "")
    fitter, left = (sf.crr, "Surv(time, cause) ~ ") if kind == "crr" else (sf.coxph, Y)
    select = sf.step if kind == "select" else None

    def fitted(rows):
        fit = fitter(f"{left}karno + age + diagtime + prior{more}", rows)
        return fit.model.fit_regularized(0.05, standardize=True) if kind == "lasso" else fit

    resampler = Resampler(fitted(data))
    optimisms = []
    choose = select or (lambda fit: fit)
    for rng in generators(3, 3):
        sample = data.iloc[np.arange(len(data)).repeat(resampler.draw(rng)[resampler.units])]
        refit = choose(fitted(sample))
        optimisms.append(
            np.subtract(*(measures(refit, d, 60, fitter, left, more) for d in (sample, data)))
        )
    table = sf.validate(fitted(data), 60, n_boot=3, select=select, seed=3).to_frame()
    close(table["apparent"], measures(choose(fitted(data)), data, 60, fitter, left, more), 1e-6)
    close(table["optimism"], np.mean(optimisms, axis=0), atol=1e-6)
    close(table["corrected"], table["apparent"] - table["optimism"])


def test_cross_validation_scores_each_row_by_the_other_folds(veteran):
    data = veteran.assign(fold=veteran.index % 3)
    formula = Y + "karno + age"
    parts = []
    for k, rows in data.groupby("fold"):
        fit = sf.coxph(formula, data[data.fold != k])
        risk = 1 - fit.predict(rows, "survival", times=[20]).iloc[:, 0]
        parts.append(rows.assign(lp=fit.predict(rows), risk=risk))
    held = pd.concat(parts)
    case = (held.time <= 20).to_numpy()  # nobody is censored by then
    risk = held.risk.to_numpy()
    fold = held.fold.to_numpy()
    pairs = case[:, None] & ~case & (fold[:, None] == fold)
    want = [
        sf.concordance(Y + "lp + strata(fold)", held, reverse=True).estimate,
        sf.coxph(Y + "lp + strata(fold)", held).params["lp"],
        (1 + np.sign(risk[:, None] - risk))[pairs].mean() / 2,
        np.mean((case - risk) ** 2),
    ]
    close(
        sf.validate(sf.coxph(formula, data), 20, "cv", folds="fold").to_frame()["corrected"], want
    )


@pytest.mark.parametrize("right", ["karno + age + celltype", "karno + age + strata(trt)", "karno"])
def test_the_shortcuts_change_nothing(veteran, right):
    data = veteran.assign(age=veteran.age + veteran.index / 200, w=0.5 + veteran.index % 3)
    fit = sf.coxph(Y + right, data, weights="w")
    # select= makes every refit a whole one.
    quick, whole = (sf.validate(fit, n_boot=8, seed=2, select=s) for s in (None, lambda f: f))
    close(quick.to_frame(), whole.to_frame(), atol=2e-5)


@pytest.mark.parametrize("n", [2, 33, 200])
def test_the_weight_of_inversions_is_the_sum_over_all_pairs(n):
    rng = np.random.default_rng(n)
    value, (lead, follow) = rng.permutation(n), rng.random((2, 3, n))
    falls = np.triu(value[:, None] > value)
    close(inversion_weights(value, lead, follow), np.einsum("ki,ij,kj->k", lead, falls, follow))


def test_matched_sets_are_resampled_whole(leukemia):
    data = leukemia.assign(x=np.random.default_rng(0).normal(size=42))
    formula = "Surv(weeks, relapse) ~ x + strata(pair)"
    fit = sf.coxph(formula, data)
    optimisms = []
    for rng in generators(1, 4):
        drawn = np.arange(21).repeat(Resampler(fit).draw(rng)) + 1
        sample = pd.concat([data[data.pair == p].assign(pair=k) for k, p in enumerate(drawn)])
        refit = sf.coxph(formula, sample)
        rows = data.assign(lp=data.x * refit.params["x"])
        original = sf.concordance("Surv(weeks, relapse) ~ lp + strata(pair)", rows, reverse=True)
        optimisms.append(refit.concordance().estimate - original.estimate)
    close(
        sf.validate(fit, n_boot=4, seed=1).to_frame().loc["concordance", "optimism"],
        np.mean(optimisms),
    )
    with pytest.raises(sf.OptionError, match="Whole strata"):
        sf.validate(fit, 10)


@pytest.mark.parametrize("verb", ["survreg", "aareg"])
def test_other_models_have_a_slope_of_one_on_their_own_rows(veteran, verb):
    fit = getattr(sf, verb)(Y + "karno + age", veteran)
    one, two = (sf.validate(fit, 60, n_boot=6, seed=1, n_jobs=k).to_frame() for k in (1, 2))
    close(one.loc["slope", "apparent"], 1)
    assert one.equals(two)


def test_failures_and_unrepeated_selection_are_reported(veteran):
    fit = sf.coxph(Y + "karno + rare", veteran.assign(rare=veteran.index == 3))
    with pytest.warns(sf.ConvergenceWarning, match="refits failed.*rare"):
        result = sf.validate(fit, n_boot=12, seed=1)
    absent = sum(Resampler(fit).draw(rng)[3] == 0 for rng in generators(1, 12))
    assert result.n_failed == absent and f"({absent} failed)" in str(result)
    with pytest.warns(sf.SurvformWarning, match="not repeated"):
        sf.validate(sf.step(fit), n_boot=2, seed=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 5}, "is for cross-validation"),
        ({"method": "cv", "n_boot": 50}, "is for the bootstrap"),
        ({"select": lambda fit: 1}, "must return a fit"),
        ({"cause": 2}, "is for competing risks"),
        ({"method": "cv", "folds": "trt"}, "the same one to all the rows of a cluster"),
        ({"method": "cv", "folds": 100}, "too many"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(veteran, options, message):
    fit = sf.coxph(Y + "karno", veteran.assign(c=veteran.index // 2), cluster="c")
    with pytest.raises(sf.SurvformError, match=message):
        sf.validate(fit, **options)


@pytest.mark.parametrize("more", ["", " + strata(trt)"])
def test_the_optimism_with_tied_risks_and_times_is_that_of_counting_all_pairs(veteran, more):
    data = veteran.assign(time=veteran.time // 20 + 1, w=0.5 + veteran.index % 3)
    formula = Y + "celltype + prior" + more
    optimisms = []

    def concordance(fit, rows):
        risk = fit.predict(rows, reference="zero").to_numpy()
        time, died, w, trt = (rows[name].to_numpy() for name in ("time", "status", "w", "trt"))
        outlasts = (time > time[:, None]) | ((time == time[:, None]) & (died == 0))
        pairs = np.outer(w * died, w) * outlasts * ((trt == trt[:, None]) | (not more))
        return (pairs * (1 + np.sign((risk[:, None] - risk).round(12)))).sum() / pairs.sum() / 2

    fit = sf.coxph(formula, data, weights="w")
    for rng in generators(1, 3):
        sample = data.iloc[np.arange(len(data)).repeat(Resampler(fit).draw(rng))]
        refit = sf.coxph(formula, sample, weights="w")
        optimisms.append(concordance(refit, sample) - concordance(refit, data))
    close(sf.validate(fit, n_boot=3, seed=1).to_frame()["optimism"].iloc[0], np.mean(optimisms))


def noise(n, p, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    return table.assign(time=rng.exponential(size=n), status=1)


@pytest.mark.filterwarnings("ignore::survform.SurvformWarning")
def test_632_plus_is_efron_and_tibshiranis_formula():
    # Their equations 24 to 32, on the errors 1 - concordance, -slope, 1 - AUC and the Brier score.
    data = noise(60, 5)
    formula = Y + "."
    time = 0.7
    data["time"] *= np.exp(-0.7 * data["x0"])
    fit = sf.coxph(formula, data)
    sign = np.array([-1, -1, -1, 1])
    scores = []
    for rng in generators(1, 4):
        copies = Resampler(fit).draw(rng)
        refit = sf.coxph(formula, data.loc[data.index.repeat(copies)])
        scores.append(measures(refit, data[copies == 0], time))
    risk = 1 - fit.predict(data, "survival", times=[time]).to_numpy()
    shuffled = np.mean(((data["time"] <= time).to_numpy() - risk) ** 2)
    gamma = sign * [0.5, 0, 0.5, shuffled]
    apparent = sign * measures(fit, data, time)
    left_out = sign * np.mean(scores, axis=0)
    capped = np.minimum(left_out, gamma)
    rate = np.maximum((capped - apparent) / (gamma - apparent), 0)
    want = 0.368 * apparent + 0.632 * left_out
    want += (capped - apparent) * 0.368 * 0.632 * rate / (1 - 0.368 * rate)
    table = sf.validate(fit, time, ".632+", 4, seed=1).to_frame()
    close(table["corrected"], sign * want, atol=1e-5)


@pytest.mark.parametrize(("p", "message"), [(70, "70 columns for 60 events"), (30, "overfitted")])
def test_the_plain_bootstrap_warns_of_a_model_that_memorises(p, message):
    fit = sf.CoxPH.from_formula(Y + ".", noise(60, p)).fit_regularized(0.08)
    with pytest.warns(sf.SurvformWarning, match=message):
        assert ".632+" in sf.validate(fit, n_boot=8, seed=1).notes[0]


def test_the_slope_holds_an_offset_fixed(veteran):
    data = veteran.assign(known=veteran["age"] / 30)
    formula = Y + "karno + diagtime + offset(known)"
    slopes = []
    fit = sf.coxph(formula, data)
    for rng in generators(1, 3):
        refit = sf.coxph(formula, data.loc[data.index.repeat(Resampler(fit).draw(rng))])
        rows = data.assign(lp=data[["karno", "diagtime"]] @ refit.params)
        slopes.append(sf.coxph(Y + "lp + offset(known)", rows).params["lp"])
    row = sf.validate(fit, n_boot=3, seed=1).to_frame().loc["slope"]
    close(row[["apparent", "corrected"]], [1, np.mean(slopes)], 1e-5)


def test_the_slope_takes_the_fits_rule_for_ties(veteran):
    data = veteran.assign(time=veteran["time"] // 60 + 1)
    slopes = []
    fit = sf.coxph(Y + "karno", data, ties="breslow")
    for rng in generators(1, 3):
        sample = data.loc[data.index.repeat(Resampler(fit).draw(rng))]
        # With one covariate, the slope on the original rows is the ratio of the estimates.
        slopes.append(fit.params / sf.coxph(Y + "karno", sample, ties="breslow").params)
    table = sf.validate(fit, n_boot=3, seed=1).to_frame()
    close(table.loc["slope", "corrected"], np.mean(slopes), 1e-4)


def test_a_propensity_is_estimated_again_in_each_resample(veteran):
    data = veteran.assign(arm=veteran["trt"] - 1, age=veteran["age"] + veteran.index / 200)
    formula = Y + "arm + karno + age"
    weights = sf.Propensity("arm ~ age + diagtime")
    fit = sf.coxph(formula, data, weights=weights)
    optimisms = []
    for rng in generators(1, 3):
        sample = data.loc[data.index.repeat(Resampler(fit).draw(rng))].reset_index(drop=True)
        refit = sf.coxph(formula, sample, weights=weights)
        original = sf.concordance(refit, data, weights=weights)
        optimisms.append(refit.concordance().estimate - original.estimate)
    table = sf.validate(fit, n_boot=3, seed=1).to_frame()
    close(table.loc["concordance", "optimism"], np.mean(optimisms), 1e-6)


@pytest.mark.parametrize("method", ["bootstrap", ".632+", "cv"])
@pytest.mark.parametrize(
    "options",
    [
        {"weights": "k"},
        {"weights": sf.Counts("k")},
        {"weights": sf.Counts("k"), "cluster": "c"},
        {"weights": "w", "cluster": "c"},
        {"weights": sf.Propensity("trt ~ age + diagtime")},
    ],
    ids=["whole", "counts", "clustered counts", "fractional", "propensity"],
)
def test_the_shortcuts_change_nothing_under_any_weights(veteran, options, method):
    data = veteran.assign(k=1 + veteran.index % 3, w=0.5 + veteran.index % 3, c=veteran.index // 2)
    fit = sf.coxph(Y + "karno + trt", data, **options)
    size = {"folds": 3} if method == "cv" else {"n_boot": 3}
    quick = sf.validate(fit, method=method, seed=2, **size)
    whole = sf.validate(fit, method=method, seed=2, select=lambda fit: fit, **size)
    close(quick.to_frame(), whole.to_frame(), atol=1e-4)


def test_a_discrete_cloglog_model_is_validated(veteran):
    fit = sf.discretereg("Surv(ceiling(time / 90), status) ~ karno", veteran, link="cloglog")
    table = sf.validate(fit, n_boot=3, seed=1).to_frame()
    close(table["apparent"], [sf.concordance(fit).estimate, 1])
