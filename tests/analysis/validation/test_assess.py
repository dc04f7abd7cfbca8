import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from statsmodels.api import GLM, add_constant, families

import survform as sf
from tests.support import close, frozen

Y = "Surv(time, status) ~ "
R = frozen("validation")  # from tests/r/validation.R
OPTIMISTIC = pytest.mark.filterwarnings("ignore:The scores of .* are optimistic")
COLON = sf.datasets.load("colon").query("etype == 2")
OLD = COLON[::2]
NEW = COLON[1::2]


@pytest.fixture(scope="module")
def fits():
    return {
        "small": sf.coxph(Y + "node4", OLD),
        "full": sf.coxph(Y + "node4 + age + extent + rx", OLD),
    }


def sample(n=60, seed=0):
    """Tied times of two causes, with tied risks, weights, counts and clusters."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    table = {"t": np.ceil(40 * rng.exponential(np.exp(-0.5 * x))), "x": x}
    table |= {"cause": rng.choice(3, n, p=[0.25, 0.5, 0.25]), "c": np.arange(n) // 3}
    table |= {"risk": np.round(0.1 + 0.8 / (1 + np.exp(-x)), 1), "other": rng.uniform(0.2, 0.6, n)}
    return pd.DataFrame(table | {"w": rng.uniform(0.5, 2, n), "k": rng.integers(1, 4, n)})


def scored(data, **options):
    models = {"a": data["risk"], "b": data["other"]}
    return sf.assess(models, 30, data, "Surv(t, cause)", 1, **options)


def check_against_r(scores, want, n, rtol):
    """R divides the squared influences by n - 1."""
    close(scores.auc["auc"], want["auc"], rtol)
    close(scores.brier["brier"], want["brier"], rtol)
    close(scores.brier["ipa"], want["ipa"], atol=rtol)
    close(scores.compare("brier")["difference"], want["brier_gap"], atol=rtol)
    errors = {"auc_se": scores.auc, "brier_se": scores.brier}
    errors |= {"auc_gap_se": scores.compare("auc"), "brier_gap_se": scores.compare("brier")}
    for name, table in errors.items():
        close(table["std_err"] * np.sqrt(n / (n - 1)), want[name], 2e-3)


def test_the_auc_and_brier_score_match_r(fits):
    check_against_r(sf.assess(fits, [900, 2200], NEW), R["km"], len(NEW), 1e-7)


def test_scores_with_a_cox_model_of_censoring_match_r(fits):
    scores = sf.assess(fits, [900, 2200], NEW, censoring="~ age + surg")
    check_against_r(scores, R["cox"], len(NEW), 1e-7)


@OPTIMISTIC
def test_scores_of_competing_risks_match_r():
    bmt = sf.datasets.load("bmt")
    fits = {
        "gray": sf.crr("Surv(t2, cause) ~ z1 + z8", bmt, cause=2),
        "cox": sf.coxph("Surv(t2, factor(cause)) ~ z1 + z10", bmt),
    }
    scores = sf.assess(fits, [200, 1300])
    want = R["competing"]
    close(scores.auc["auc"][:2], want["auc"][:2])
    close(scores.brier["brier"][:2], want["brier"][:2], 1e-6)
    close(scores.brier["std_err"][:2] * np.sqrt(137 / 136), want["brier_se"][:2], 2e-3)
    # Nobody is censored by day 200, so the AUC's error is DeLong's, which R's misses by 2.5%.
    risk = fits["gray"].predict(bmt, "cif", times=[200]).to_numpy()[:, 0]
    case = ((bmt["t2"] <= 200) & (bmt["cause"] == 2)).to_numpy()
    pairs = (1 + np.sign(risk[case, None] - risk[~case])) / 2
    delong = sum(pairs.mean(axis).var() / pairs.shape[1 - axis] for axis in (0, 1))
    close(scores.auc["std_err"][0], np.sqrt(delong))
    # R's incidence is a product limit, and ours an exponential, as in R's survival.
    close(scores.brier["brier"][2:], want["brier"][2:], 1e-3)
    close(sf.assess(fits, [200, 1300], bmt).brier.iloc[:, 1:], scores.brier.iloc[:, 1:])
    close(sf.brier(fits["gray"], [200, 1300], bmt)["r_squared"], scores.brier["ipa"][:2])
    close(sf.brier(fits["cox"], [200, 1300], cause=2)["brier"], scores.brier["brier"][2:])
    close(sf.assess(fits["gray"], 400).calibration["slope"], R["gray_slope"], 1e-4)
    with pytest.raises(sf.OptionError, match="different causes"):
        sf.assess(fits, 200, cause=1)


def test_calibration_and_net_benefit_match_r(fits):
    scores = sf.assess(fits["full"], 2200, NEW)
    columns = ["expected", "slope", "ici", "e50", "e90", "slope_lower", "slope_upper"]
    close(scores.calibration[columns], R["calibration"], 1e-6)
    observed = 1 - sf.survfit(Y + "1", NEW).at(2200)["survival"].item()
    close(scores.calibration["observed"], observed)
    close(scores.risk_groups(3)[["observed", "std_err"]], R["groups"])
    everyone = observed - (1 - observed) * np.array([3 / 7, 1])
    close(scores.net_benefit([0.3, 0.5])["net_benefit"], [*R["benefit"], *everyone, 0, 0])


def test_the_area_under_the_roc_curve_is_the_auc():
    scores = scored(sample())
    curve = scores.roc().query("model == 'a'")
    area = np.diff(1 - curve["specificity"]) @ curve["sensitivity"].rolling(2).mean()[1:]
    close(area, scores.auc["auc"][0])
    close(curve["threshold"][1:], np.unique(sample()["risk"])[::-1])


@pytest.mark.parametrize("censoring", [None, "~ x"])
def test_standard_errors_are_those_of_the_jackknife_of_clusters(censoring):
    data = sample()

    def estimates(weights):
        scores = scored(data, weights=weights, cluster="c", censoring=censoring)
        return np.array([*scores.auc["auc"], *scores.brier["brier"]])

    moves = [np.exp(1e-6 * (data["c"] == c)) for c in range(20)]
    influence = np.array([estimates(data["w"] * move) for move in moves]) - estimates(data["w"])
    influence = np.column_stack([influence, influence[:, 1] - influence[:, 0]]) / 1e-6
    scores = scored(data, weights="w", cluster="c", censoring=censoring)
    got = [*scores.auc["std_err"], *scores.brier["std_err"], *scores.compare()["std_err"]]
    close(got, np.linalg.norm(influence, axis=0), 1e-4)


def test_a_survey_gives_the_variance():
    data = sample()
    survey = scored(data, weights=sf.Survey("w", psu="c"))
    clustered = scored(data, weights="w", cluster="c")
    # A survey of m clusters, sampled with replacement, has m / (m - 1) times the sandwich.
    for table in (lambda s: s.auc, lambda s: s.brier, lambda s: s.risk_groups(2)):
        close(table(survey)["std_err"], table(clustered)["std_err"] * np.sqrt(20 / 19))
    close(
        scored(data, weights=sf.Counts("k")).auc["std_err"],
        scored(data, weights="k").auc["std_err"],
    )


def test_standard_errors_account_for_a_fitted_propensity():
    data = sample().assign(z=lambda d: (d["x"] / 2 + 8 * d["other"] > 3.2).astype(int))

    def score(moved):
        logistic = GLM(data["z"], add_constant(data["x"]), families.Binomial(), freq_weights=moved)
        chance = logistic.fit(tol=1e-13).predict()
        weights = moved / np.where(data["z"], chance, 1 - chance)
        return scored(data, weights=weights).brier["brier"][0]

    influence = [score(np.exp(1e-6 * row)) for row in np.eye(60)] - score(np.ones(60))
    got = scored(data, weights=sf.Propensity("z ~ x")).brier["std_err"][0]
    close(got, np.linalg.norm(influence) / 1e-6, 1e-4)


def test_whole_weights_count_rows():
    data = sample().assign(t=lambda d: d["t"] + np.linspace(0, 0.5, 60))
    counted = scored(data, weights="k")
    repeated = scored(data.loc[data.index.repeat(data["k"])])
    for table in (lambda s: s.auc, lambda s: s.brier, lambda s: s.calibration):
        close(table(counted).iloc[:, 1:], table(repeated).iloc[:, 1:], 1e-6)
    close(counted.net_benefit(0.4)["net_benefit"], repeated.net_benefit(0.4)["net_benefit"])


def test_an_array_scores_as_its_fit_does(fits):
    risks = 1 - fits["full"].predict(NEW, "survival", times=[2200, 900])
    want = sf.assess(fits["full"], [900, 2200], NEW).brier.iloc[:, 1:]
    for given, times in ((risks, [900, 2200]), (risks.to_numpy(), [2200, 900])):
        close(sf.assess(given, times, NEW, "Surv(time, status)").brier.iloc[:, 1:], want)


def test_all_models_lose_the_rows_that_one_lacks(fits):
    models = fits | {"nodes": sf.survreg(Y + "nodes", OLD)}
    with pytest.warns(sf.SurvformWarning, match="They are not scored"):
        scores = sf.assess(models, 900, NEW)
    close(
        scores.auc.iloc[:, 1:], sf.assess(models, 900, NEW.dropna(subset="nodes")).auc.iloc[:, 1:]
    )
    with pytest.raises(sf.DataError, match="missing values"):
        sf.assess(models, 900, NEW, missing="raise")
    with pytest.raises(sf.DataError, match="different rows"):
        sf.assess(models, 900)


def test_a_fits_clusters_are_found_in_new_data():
    rats = sf.datasets.load("rats")
    fit = sf.coxph(Y + "rx", rats[:150], cluster="litter")
    want = sf.assess(fit.update(cluster=None), 90, rats[150:], cluster="litter").auc
    close(sf.assess(fit, 90, rats[150:]).auc["std_err"], want["std_err"])


RISK = np.linspace(0.2, 0.6, len(NEW))


@pytest.mark.parametrize(
    ("risks", "times", "message"),
    [
        (np.column_stack([2 * RISK, 3 * RISK]), [900, 1000], "between 0 and 1"),
        (np.column_stack([RISK, RISK]), [900, 1000, 1100], "shape"),
        (np.append(RISK[1:], np.inf), 900, "is infinite"),
        (RISK[1:], 900, "shape"),
        (pd.Series(RISK), 900, "index"),
        (RISK, 2, "no cases by time 2"),
        (RISK, 5000, "Nobody is followed past time 5000"),
        ("cox", 900, "fitted regression"),
        ({"all": RISK}, 900, "'all' or 'none'"),
    ],
)
def test_what_cannot_be_scored_is_refused(risks, times, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.assess(risks, times, NEW, "Surv(time, status)")


def scored_survival(fits):
    survival = fits["full"].predict(NEW, "survival", times=[900])
    return sf.assess(survival, 900, NEW, "Surv(time, status)")


DOUBTFUL = {
    "optimistic": lambda fits: sf.assess(fits, 900),
    "are optimistic": lambda fits: sf.assess(fits, 900, OLD[:300]),
    "censoring weight reaches": lambda fits: sf.assess(fits, 3000, NEW),
    "fewer than 10 cases": lambda fits: sf.assess(fits, 120, NEW),
    "read as two causes": lambda fits: sf.assess(RISK, 900, NEW, "Surv(time, status + 1)", 2),
    "1 - survival": scored_survival,
}


@pytest.mark.parametrize("message", DOUBTFUL)
def test_doubtful_scores_are_flagged(fits, message):
    with pytest.warns(sf.SurvformWarning, match=message):
        assert message in " ".join(DOUBTFUL[message](fits).notes)


def test_fits_of_different_responses_are_refused(fits):
    with pytest.raises(sf.DataError, match="different responses"):
        sf.assess(fits | {"other": sf.coxph("Surv(time / 2, status) ~ age", OLD)}, 900, NEW)


def test_constant_risks_have_no_slope_and_certain_ones_warn():
    data = sample()
    flat = scored(data.assign(risk=0.3))
    close(flat.auc["auc"][0], 0.5)
    row = flat.calibration.iloc[0]
    assert np.isnan(row["slope"])
    close(row["ici"], abs(row["observed"] - 0.3))
    with pytest.warns(sf.SurvformWarning, match="are 0 or 1"):
        table = scored(data.assign(risk=data["risk"].where(data["risk"] > 0.3, 0))).calibration
    assert np.isfinite(table.iloc[:, 1:].to_numpy()).all()


def test_a_saved_assessment_keeps_its_scores(fits, tmp_path):
    scores = sf.assess(fits, [900, 2200], NEW, censoring="~ age")
    close(pickle.loads(pickle.dumps(scores)).roc().iloc[:, 1:], scores.roc().iloc[:, 1:])
    scores.save(tmp_path / "scores", rows=False)
    assert str(loaded := sf.load(tmp_path / "scores")) == str(scores)
    with pytest.raises(sf.StorageError, match="rows"):
        loaded.net_benefit(0.3)


def test_plots_draw_the_tables(fits):
    scores = sf.assess(fits, [900, 2200], NEW)
    close(scores.plot("brier").lines[1].get_ydata(), scores.brier["brier"][2:])
    roc = scores.roc().query("model == 'small' and time == 2200")
    close(scores.plot_roc()[1].lines[1].get_ydata(), roc["sensitivity"])
    groups = scores.risk_groups(4).query("model == 'full' and time == 900")
    close(scores.plot_calibration(900, 4).lines[-1].get_ydata(), groups["observed"])
    benefit = scores.net_benefit([0.2, 0.3]).query("time == 900")["net_benefit"]
    close([line.get_ydata() for line in scores.plot_net_benefit([0.2, 0.3], 900).lines], benefit)
    pyplot.close("all")


@pytest.mark.parametrize("timewt", R["timewt"])
def test_the_concordance_with_time_weights_matches_r(veteran, timewt):
    formula = Y + "karno + strata(celltype)"
    got = sf.concordance(formula, veteran, weights="1 + age %% 3", timewt=timewt)
    close([got.estimate, got.std_err], R["timewt"][timewt])


@pytest.mark.parametrize("timewt", R["timewt_entry"])
def test_the_concordance_with_time_weights_and_late_entry_matches_r(heart, timewt):
    got = sf.concordance("Surv(start, stop, event) ~ age + strata(surgery)", heart, timewt=timewt)
    close([got.estimate, got.std_err], R["timewt_entry"][timewt])


@pytest.mark.parametrize(("timewt", "power"), [("n", 0), ("n/G2", -2)])
def test_the_concordance_with_competing_risks_is_that_of_counting_all_pairs(timewt, power):
    data = sample()
    t, cause, w, risk = (data[k].to_numpy() for k in ("t", "cause", "w", "risk"))

    def uncensored(before):
        times = np.unique(t[(cause == 0) & (t < before)])
        lost = [w @ ((t == s) & (cause == 0)) for s in times]
        return np.prod([1 - c / (c + w @ (t > s)) for s, c in zip(times, lost, strict=True)])

    g = np.array([uncensored(s) for s in t])
    later = (t > t[:, None]) | ((t == t[:, None]) & (cause != 1))
    follows = np.where(later, 1.0, (cause == 2) * g[:, None] / g)
    pairs = (w * (cause == 1) * g**power)[:, None] * follows * w
    agree = (1 + np.sign(risk[:, None] - risk)) / 2
    want = (pairs * agree).sum() / pairs.sum()
    residual = pairs * (agree - want) / pairs.sum()
    fit = sf.crr("Surv(t, cause) ~ risk", data, weights="w")
    options = {"weights": "w", "timewt": timewt}
    for got in (
        sf.concordance(fit, timewt=timewt),
        sf.concordance(fit, data, **options),
        sf.concordance("Surv(t, cause) ~ risk", data, cause=1, reverse=True, **options),
    ):
        close(
            [got.estimate, got.std_err], [want, np.linalg.norm(residual.sum(0) + residual.sum(1))]
        )
