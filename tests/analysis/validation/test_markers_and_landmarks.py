"""Markers, Uno's C-index, integrated scores, landmarks and the calibration band."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import survform as sf
from survform.analysis.validation.calibration import Calibration
from tests.support import close

Y = "Surv(t, d)"
TIMES = [8, 14]
LANDMARK = 3  # events are tied at it
pytestmark = pytest.mark.filterwarnings("ignore:The scores of .* are optimistic")


def cohort(seed, n=300):
    """Whole times of two causes, with a marker, counts, sampling weights and clusters."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    event = np.ceil(15 * rng.exponential(np.exp(-0.7 * x - 0.4 * z)))
    censor = np.ceil(rng.uniform(0, 50, n))
    d = (event <= censor).astype(int)
    table = {"t": np.minimum(event, censor), "d": d, "cause": d * rng.choice([1, 1, 2], n)}
    table |= {"x": x, "z": z, "level": 50 * np.exp(x), "k": rng.integers(1, 4, n)}
    return pd.DataFrame(table | {"w": rng.uniform(0.5, 2, n), "site": rng.integers(40, size=n)})


OLD = cohort(0)
NEW = cohort(1)
FIT = sf.coxph(f"{Y} ~ x + z", OLD)


def numbers(table):
    return table.drop(columns="model").to_numpy()


@pytest.mark.parametrize("table", ["auc", "concordance"])
def test_a_marker_scores_as_any_risk_that_ranks_the_rows_alike(table):
    # A Cox model of x alone is an increasing function of the marker.
    fit = sf.coxph(f"{Y} ~ x", OLD)
    scores = getattr(sf.assess({"marker": NEW["level"], "fit": fit}, TIMES, NEW), table)
    close(numbers(scores)[:2], numbers(scores)[2:])


def test_tables_of_risks_leave_a_marker_out():
    fits = {"small": sf.coxph(f"{Y} ~ x", OLD), "full": FIT}
    mixed = sf.assess({"marker": NEW["level"]} | fits, TIMES, NEW)
    alone = sf.assess(fits, TIMES, NEW)
    pd.testing.assert_frame_equal(mixed.brier, alone.brier)
    pd.testing.assert_frame_equal(mixed.compare("brier"), alone.compare("brier"))
    pd.testing.assert_frame_equal(mixed.calibration, alone.calibration)
    pd.testing.assert_frame_equal(mixed.integrated, alone.integrated)
    pd.testing.assert_frame_equal(mixed.net_benefit(0.4), alone.net_benefit(0.4))
    assert "Against marker" in str(mixed)
    assert "Against small" in str(mixed)


@pytest.mark.parametrize(
    "ask",
    [
        lambda scores: scores.brier,
        lambda scores: scores.calibration,
        lambda scores: scores.integrated,
        lambda scores: scores.risk_groups(),
        lambda scores: scores.net_benefit(0.2),
        lambda scores: scores.plot_calibration(),
    ],
)
def test_what_needs_risks_is_refused_for_markers_alone(ask):
    with pytest.raises(sf.OptionError, match="'risk' is a marker"):
        ask(sf.assess(NEW["level"], TIMES, NEW, Y))


def test_a_protective_marker_is_pointed_out():
    with pytest.warns(sf.SurvformWarning, match="change its sign"):
        sf.assess(-NEW["level"], TIMES, NEW, Y)


@pytest.mark.parametrize("options", [{}, {"weights": "k"}, {"weights": "w", "cluster": "site"}])
def test_the_c_index_is_unos_up_to_each_time(options):
    # sf.concordance is held to R's concordance(timewt = "n/G2", ymax =) in test_scores.py.
    got = sf.assess(FIT, TIMES, NEW, **options).concordance
    rows = NEW.loc[NEW.index.repeat(NEW["k"])] if options.get("weights") == "k" else NEW
    design = options if "cluster" in options else {}
    want = [sf.concordance(FIT, rows, method="uno", tau=time, **design) for time in TIMES]
    close(got["concordance"], [one.estimate for one in want])
    close(got["std_err"], [one.std_err for one in want])


def test_the_c_index_is_refused_under_a_model_of_censoring():
    scores = sf.assess(FIT, TIMES, NEW.assign(t=NEW["t"] + NEW["w"] / 9), censoring="~ z")
    assert "C-index" not in str(scores)
    with pytest.raises(sf.OptionError, match="cannot use the model in censoring="):
        scores.plot("concordance")


def test_integrated_scores_are_a_trapezoid_mean_and_a_mean_over_kaplan_meier_drops():
    times = [2, 3, 8, 14]
    scores = sf.assess(FIT, times, NEW)
    hazards = [((NEW["t"] == t) & (NEW["d"] == 1)).sum() / (NEW["t"] >= t).sum() for t in range(15)]
    drops = -np.diff(np.cumprod(1 - np.array(hazards))[times], prepend=1)
    b = scores.brier["brier"].to_numpy()
    close(scores.integrated["auc"], [np.average(scores.auc["auc"], weights=drops)])
    close(scores.integrated["brier"], [np.average((b[1:] + b[:-1]) / 2, weights=[1, 5, 6])])


@pytest.mark.parametrize("function", [sf.coxph, sf.survreg])
@pytest.mark.parametrize("new", [False, True])
@pytest.mark.parametrize("weights", [None, "k", sf.Survey("w", psu="site")])
def test_a_landmark_scores_the_survivors_by_their_conditional_risks(function, new, weights):
    fit = function(f"{Y} ~ x + z", OLD, weights=weights)
    rows = NEW if new else OLD
    survival = fit.predict(rows, "survival", times=[LANDMARK, *TIMES]).to_numpy()
    risks = 1 - survival[:, 1:] / survival[:, :1]
    given = {"newdata": NEW, "weights": weights} if new else {}
    got = sf.assess(fit, TIMES, start_time=LANDMARK, calibration="ipcw", **given)
    # Rows without a risk are left out as a subset is, and so stay in a survey's design.
    risks[rows["t"] <= LANDMARK] = np.nan
    with pytest.warns(sf.SurvformWarning, match="They are not scored"):
        want = sf.assess(risks, TIMES, rows, Y, weights=weights)
    close(numbers(got.auc), numbers(want.auc))
    close(numbers(got.brier), numbers(want.brier))
    close(numbers(got.concordance), numbers(want.concordance))


def test_a_landmark_of_competing_risks_conditions_on_being_free_of_every_event():
    fit = sf.coxph("Surv(t, factor(cause)) ~ x + z", OLD)
    first, second = (
        fit.predict(NEW, "probability", times=[LANDMARK, 14], state=state).to_numpy()
        for state in ("1", "2")
    )
    risk = (first[:, 1] - first[:, 0]) / (1 - first[:, 0] - second[:, 0])
    scores = sf.assess({"fit": fit, "formula": risk}, 14, NEW, start_time=LANDMARK)
    close(scores.compare("brier")["difference"], [0], atol=1e-12)


@pytest.mark.parametrize(
    ("times", "start", "message"),
    [
        (3, 3, "not after start_time=3"),
        (900, 800, "Nobody is followed past start_time=800"),
        (8, [1, 2], "must be one number"),
    ],
)
def test_a_bad_landmark_is_refused(times, start, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.assess(FIT, times, NEW, start_time=start)


def test_a_fine_gray_fit_has_no_landmark():
    with pytest.raises(sf.OptionError, match="no all-cause survival"):
        sf.assess(sf.crr("Surv(t, cause) ~ x", OLD, cause=1), 8, NEW, start_time=LANDMARK)


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize("models", [{}, {"fit": FIT}])
def test_a_saved_assessment_of_a_marker_prints_the_same(rows, models, tmp_path):
    scores = sf.assess({"marker": NEW["level"]} | models, TIMES, NEW, Y, start_time=LANDMARK)
    scores.save(tmp_path / "scores", rows=rows)
    assert str(sf.load(tmp_path / "scores")) == str(scores)


@pytest.mark.parametrize(
    ("method", "status"), [("cox", "d"), ("cox", "cause"), ("ipcw", "d"), ("ipcw", "cause")]
)
def test_the_calibration_band_has_the_width_of_the_jackknife(method, status):
    # Of 30 clusters, each is left out in turn. That exceeds the sandwich a little, by O(1 / 30).
    rng = np.random.default_rng(2)
    data = cohort(3, 900).assign(site=np.arange(900) % 30)
    data["t"] += rng.uniform(size=900)
    data["risk"] = np.array([0.2, 0.4, 0.6])[np.digitize(data["x"], [-0.5, 0.5])]

    def curve(rows):
        scores = sf.assess(rows["risk"], 10, rows, f"Surv(t, {status})", 1, cluster="site")
        one = Calibration(scores._weighting, rows["risk"].to_numpy(), 10, "", method)
        table = pd.DataFrame(one.curve(0.05)).groupby("expected").first()
        return np.log(-np.log1p(-table[["observed", "lower", "upper"]]))

    whole = curve(data)
    without = np.array([curve(data[data["site"] != site])["observed"] for site in range(30)])
    close((whole["upper"] - whole["lower"]) / (2 * 1.96), np.sqrt(29 * without.var(axis=0)), 0.1)


def test_the_calibration_plot_draws_the_band():
    ax = sf.assess(FIT, 8, NEW).plot_calibration(groups=0)
    (band,) = ax.collections
    heights = band.get_paths()[0].vertices[:, 1]
    curve = ax.lines[1].get_ydata()
    assert heights.min() < curve.min() < curve.max() < heights.max()
    pyplot.close(ax.figure)


@pytest.mark.filterwarnings("ignore:The scores of")
@pytest.mark.parametrize("as_newdata", [False, True])
def test_a_landmark_scores_those_who_had_entered_as_if_they_were_alone(as_newdata):
    lung = sf.datasets.load("lung")
    lung["entry"] = lung["time"] * (lung.index % 3) / 3.1
    fit = sf.coxph("Surv(entry, time, status) ~ age + sex", lung)
    got = sf.assess(fit, 365, lung if as_newdata else None, start_time=100, calibration="ipcw")
    present = lung.query("entry <= 100 < time")
    risks = 1 - fit.predict(present, "survival", 365, start_time=100)
    want = sf.assess({"coxph": risks}, 365, present, "Surv(time, status)")
    pd.testing.assert_frame_equal(got.to_frame(), want.to_frame())


@pytest.mark.filterwarnings("ignore::survform.SurvformWarning")
def test_a_landmark_does_not_take_the_end_of_a_piece_for_censoring():
    heart = sf.datasets.load("heart")
    fit = sf.coxph("Surv(start, stop, event) ~ age", heart, id="id")
    with pytest.raises(sf.DataError, match="further rows"):
        sf.assess(fit, 100, start_time=5)
    with pytest.warns(sf.SurvformWarning, match="seem to continue"):
        sf.assess(fit, 100, heart, start_time=5)
