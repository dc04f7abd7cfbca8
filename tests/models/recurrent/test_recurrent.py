"""Mean counts and proportional means, where death ends the events."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close, frozen, numerical_jacobian

R = frozen("treatment_effects")
SPELLS = pd.DataFrame(R["spells"])
Y = "Surv(start, stop, status == 1)"
DEATH = {"id": "id", "terminal": "status == 2"}


def awkward(subjects=32):
    """Tied times, late entry, weights, and rows that end in both an event and death."""
    rows = SPELLS.query(f"id <= {subjects}")
    rows = rows.assign(start=np.ceil(4 * rows["start"]), stop=np.ceil(4 * rows["stop"]))
    rows = rows.query("start < stop and (start > 0 or id % 5 > 0)").reset_index(drop=True)
    died = rows["status"] == 2
    event = (rows["status"] == 1) | (died & (rows["id"] % 3 == 0))
    return rows.assign(died=died, event=event, w=1 + rows["id"] % 4 / 3)


def jackknife(estimate, rows):
    """Standard errors from the numerical derivative by each subject's log weight."""
    subject = pd.factorize(rows["id"])[0]
    slopes = numerical_jacobian(
        lambda logs: estimate(rows.assign(w=rows["w"] * np.exp(logs[subject]))),
        np.zeros(subject.max() + 1),
    )
    return np.sqrt((slopes**2).sum(axis=0))


def by_definition(rows, times):
    """Ghosh and Lin's sum, one time after another."""
    alive, mean, means = 1.0, 0.0, {}
    for t in range(1, max(times) + 1):
        at_risk = rows["w"][(rows["start"] < t) & (rows["stop"] >= t)].sum()
        ending = rows["w"] * (rows["stop"] == t)
        mean += alive * ending[rows["event"]].sum() / at_risk
        alive *= 1 - ending[rows["died"]].sum() / at_risk
        means[t] = mean
    return np.array([means[t] for t in times])


def test_the_mean_count_is_that_of_mets():
    table = sf.mean_cumulative(f"{Y} ~ 1", SPELLS, **DEATH).at([1, 3])
    close(table["mean"], R["counts"]["mean"])
    # mets divides a death's residual by those at risk, and the derivative by those who survive.
    close(table["std_err"], R["counts"]["se"], rtol=0.01)


def test_the_mean_count_and_its_standard_error_follow_their_definitions():
    rows, times = awkward(), [2, 5, 8]
    options = {"id": "id", "terminal": "died", "weights": "w"}
    table = sf.mean_cumulative("Surv(start, stop, event) ~ 1", rows, **options).at(times)
    close(table["mean"], by_definition(rows, times))
    close(table["std_err"], jackknife(lambda d: by_definition(d, times), rows), rtol=1e-6)


def test_a_difference_of_independent_mean_counts_has_the_sum_of_their_variances():
    counts = sf.mean_cumulative(f"{Y} ~ trt", SPELLS, **DEATH)
    close(counts.compare("mean", 3)["std_err"], np.hypot(*counts.at(3)["std_err"]))


def test_deaths_are_not_counted_as_censored():
    counts = sf.mean_cumulative(f"{Y} ~ 1", SPELLS, **DEATH)
    close(counts._counted("n_censor", np.array([9.0])), (SPELLS["status"] == 0).sum())


def test_recreg_is_that_of_mets():
    fit = sf.recreg(f"{Y} ~ trt + z", SPELLS, **DEATH)
    close(fit.params, R["recreg"]["coef"], rtol=1e-5)
    close(fit.bse, R["recreg"]["se"], rtol=0.005)  # its term for the weights is asymptotic
    close(fit.mean_ratios()["mean_ratio"], np.exp(R["recreg"]["coef"]), rtol=1e-5)


def test_recreg_without_death_is_r_s_clustered_cox_model():
    fit = sf.recreg(f"{Y} ~ trt + z", SPELLS, id="id")
    close([fit.params, fit.bse], [R["lwyy"]["coef"], R["lwyy"]["se"]], rtol=1e-6)


def test_recreg_without_covariates_gives_the_mean_count():
    rows = awkward()
    fit = sf.recreg("Surv(start, stop, event) ~ 1", rows, id="id", terminal="died", weights="w")
    close(fit.predict({"any": [0]}, "mean", times=[2, 8]), by_definition(rows, [2, 8]))


def test_the_standard_errors_of_recreg_are_numerical_derivatives():
    rows, new = awkward(), {"z": [0.5], "trt": [1]}

    def fitted(data):
        formula = "Surv(start, stop, event) ~ z + strata(trt)"
        return sf.recreg(formula, data, id="id", terminal="died", weights="w")

    def estimates(data):
        fit = fitted(data)
        return np.append(fit.params, fit.predict(new, "mean", times=6))

    fit = fitted(rows)
    std_err = np.append(fit.bse, fit.get_prediction(new, "mean", times=6)["std_err"])
    close(std_err, jackknife(estimates, rows), rtol=1e-5)


@pytest.mark.parametrize("function", [sf.recreg, sf.mean_cumulative])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"id": "id", "terminal": "status"}, "terminal= has the value"),
        ({"id": "id", "terminal": "id < 9"}, "rows after its terminal event"),
        ({"cluster": "id", "terminal": "status == 2"}, "name the subject with id="),
        ({"id": "id %% 40"}, "overlap in time"),
    ],
)
def test_rows_that_are_no_histories_are_refused(function, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        function(f"{Y} ~ trt", SPELLS, **options)


def test_saved_results_give_the_same_means(tmp_path):
    counts = sf.mean_cumulative(f"{Y} ~ trt", SPELLS, **DEATH)
    fit = sf.recreg(f"{Y} ~ trt", SPELLS, **DEATH)
    counts.save(tmp_path / "counts")
    fit.save(tmp_path / "fit")
    assert sf.load(tmp_path / "counts").compare("mean", 3).equals(counts.compare("mean", 3))
    asked = {"trt": [1]}, "mean", 3
    assert sf.load(tmp_path / "fit").get_prediction(*asked).equals(fit.get_prediction(*asked))


@pytest.mark.parametrize("function", [sf.recreg, sf.mean_cumulative])
def test_a_history_that_loses_rows_to_missing_values_is_warned_of(function):
    rows = sf.datasets.load("bladder2")
    last = ~rows["id"].duplicated(keep="last")
    rows["death"] = (1.0 * (rows["id"] % 3 == 0)).where(last)  # recorded on the last row only
    with pytest.warns(sf.SurvformWarning) as caught:
        function("Surv(start, stop, event) ~ rx", rows, id="id", terminal="death")
    assert any(f"{(~last).sum()} row(s) of id" in str(each.message) for each in caught)
