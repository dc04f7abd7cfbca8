"""Aalen-Johansen and cuminc against definitions, special cases and a book."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import survform as sf
from survform.models.multistate.products import Chain, exponential, generator
from tests.support import FEW_CLUSTERS, close, frozen, messy_sample, numerical_jacobian

STATES = "Surv(start, stop, factor(to, c('censor', 'a', 'b', 'dead')))"


@pytest.fixture
def moving():
    return pd.DataFrame(frozen("multistate")["moving"][0]["data"])


@pytest.fixture
def causes():
    data = messy_sample(90)
    return data.assign(cause=data["d"] * (1 + data["c"] % 2), id=data.index)


@pytest.mark.parametrize("m", [1, 2, 7, 16, 37])
def test_scans_equal_loops(m):
    rng = np.random.default_rng(m)
    matrices, present = rng.dirichlet(np.ones(3), (m, 3)), rng.random((5, m)) < 0.3
    matrices[m // 2] = 0
    present[0, 0] = True
    jumps = rng.normal(size=(m, 5, 3)) * present.T[:, :, None]
    value, want = np.zeros((5, 3)), []
    for matrix, jump in zip(matrices, jumps, strict=True):
        value = value @ matrix + jump
        want.append(value)
    chain, (owner, step) = Chain(matrices), np.nonzero(present)
    close(chain.forward(jumps), want)
    close(chain.carried(owner, step, jumps[step, owner]), (want - jumps)[step, owner])


def test_the_matrix_exponential_is_scipys():
    rates = np.random.default_rng(0).random((7, 4, 4))
    rates = generator(rates * np.array([0, 1e-9, 0.01, 0.3, 1, 20, 1e4])[:, None, None])
    close(exponential(rates), expm(rates), rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("mixed_start", [False, True])
@FEW_CLUSTERS
def test_standard_errors_are_derivatives_by_cluster_weights(moving, mixed_start):
    data = moving.assign(c=moving["id"] % 9)
    before = (
        data["to"]
        .where(data["to"] != "censor")
        .groupby(data["id"])
        .transform(lambda to: to.ffill().shift())
    )
    data["now"] = before.fillna(data["id"].map(lambda i: "a" if mixed_start and i % 3 else "well"))

    def fit(log):
        weights = data["w"] * np.exp(log)[data["c"]]
        return sf.survfit(
            f"{STATES} ~ g", data, id="id", cluster="c", istate="now", weights=weights
        )

    def values(log, columns=("probability", "rmst")):
        curves = fit(log)
        return np.concatenate([curves.at([0, 1, 3, 8])[columns[0]], curves.rmst(7.5)[columns[1]]])

    slopes = numerical_jacobian(values, np.zeros(9))
    close(values(np.zeros(9), ["std_err"] * 2), np.linalg.norm(slopes, axis=0), 1e-6, 1e-8)


def test_probabilities_sum_to_one(moving):
    table = sf.survfit(f"{STATES} ~ g", moving, id="id", weights="w").to_frame()
    totals = table.groupby(["group", "time"])["probability"].sum()
    close(totals, np.ones(len(totals)), rtol=1e-14)
    assert table["probability"].between(table["lower"], table["upper"]).all()
    close(table["n_event"].sum(), moving["w"][moving["to"] != "censor"].sum())


def test_one_cause_is_kaplan_meier(lung):
    times = [100, 300, 700]
    want = sf.survfit("Surv(time, status) ~ sex", lung).at(times)
    lung["dead"] = lung["status"] == lung["status"].max()
    states = sf.survfit("Surv(time, factor(dead)) ~ sex", lung).at(times).query("state == '(s0)'")
    close(states[["probability", "std_err", "lower"]], want[["survival", "std_err", "lower"]])
    at = sf.cuminc("Surv(time, dead) ~ sex", lung).at(times)
    for column in ("incidence", "conditional", "one_minus_km"):
        close(at[column], 1 - want["survival"])


def test_splitting_follow_up_changes_nothing(causes):
    middle = (causes["start"] + causes["stop"]) / 2
    split = pd.concat([causes.assign(start=middle), causes.assign(stop=middle, cause=0)])
    whole, parts = (
        sf.survfit("Surv(start, stop, factor(cause)) ~ z", d, id="id") for d in (causes, split)
    )
    pd.testing.assert_frame_equal(whole.to_frame(), parts.to_frame(), atol=1e-7)
    pd.testing.assert_frame_equal(whole.transitions, parts.transitions)


def test_start_time_conditions_on_the_states_then(moving):
    """At the start, the estimate is each state's share of those at risk, with a binomial error."""
    at = sf.survfit(f"{STATES} ~ 1", moving, id="id", start_time=3.5).at(3.5)
    reached = moving[(moving["stop"] < 3.5) & (moving["to"] != "censor")].groupby("id")["to"].last()
    now = moving.query("start < 3.5 <= stop")["id"].map(reached).fillna("(s0)")
    share = now.value_counts(normalize=True).reindex(at["state"], fill_value=0)
    close(at["probability"], share)
    close(at["std_err"], np.sqrt(share * (1 - share) / len(now)))


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": "c"}, {"start_time": 3}])
def test_cuminc_with_late_entry_is_aalen_johansen(causes, options):
    curves = sf.cuminc("Surv(start, stop, cause) ~ z", causes, **options)
    states = sf.survfit("Surv(stop, factor(cause), left_trunc=start) ~ z", causes, **options)
    at, want = curves.at([4, 9]), states.at([4, 9]).query("state != '(s0)'")
    lost, area = curves.time_lost(9), states.rmst(9).query("state != '(s0)'")
    close(at["incidence"], want["probability"])
    close(lost["time_lost"], area["rmst"])
    if options.keys() & {"weights", "cluster"}:
        close(at["std_err"], want["std_err"])
        close(lost["std_err"], area["std_err"])
        with pytest.raises(sf.DataError, match="crr"):
            _ = curves.tests


def test_one_year_estimates_are_those_of_klein_and_moeschbergers_example_4_2(bmt):
    at = sf.cuminc("Surv(t2, cause) ~ 1", bmt, subset="group == 1").at(365).iloc[0]
    columns = ["incidence", "one_minus_km", "conditional", "conditional_se"]
    close(at[columns], [0.2380, 0.2621, 0.3023, 0.087], atol=6e-4)


def test_conditional_probability_without_censoring_is_binomial():
    data = {"t": np.arange(1.0, 101), "k": [1] * 10 + [2] * 30 + [0] * 60, "c": np.arange(100)}
    at = sf.cuminc("Surv(t, k) ~ cluster(c)", data).at(40)
    share, size = np.array([10 / 70, 30 / 90]), np.array([70, 90])
    close(at["conditional"], share)
    close(at["conditional_se"], np.sqrt(share * (1 - share) / size))


def test_time_lost_over_one_step_is_the_incidence_times_its_length():
    curves = sf.cuminc("Surv(t, k) ~ 1", {"t": [2] * 5 + [9] * 6, "k": [1, 1, 1, 2, 2] + [0] * 6})
    close(curves.time_lost(6)[["time_lost", "std_err"]], 4 * curves.at(2)[["incidence", "std_err"]])


def test_whole_weights_are_counts(causes):
    formula = "Surv(start, stop, cause) ~ z + strata(s)"
    weighted = sf.cuminc(formula, causes.assign(start=0), weights="k")
    repeated = sf.cuminc(formula, causes.assign(start=0).loc[causes.index.repeat(causes["k"])])
    pd.testing.assert_frame_equal(weighted.to_frame(), repeated.to_frame())
    pd.testing.assert_frame_equal(weighted.tests, repeated.tests)


def test_a_curve_is_known_past_its_end_only_if_all_have_failed():
    """By hand: the first group ends in a censoring, and all three of the second fail."""
    data = {"t": [1, 2, 3, 1, 2, 3], "k": [1, 2, 0, 1, 2, 2], "g": [0, 0, 0, 1, 1, 1]}
    curves = sf.cuminc("Surv(t, k) ~ g", data)
    close(curves.at(9)["incidence"], [np.nan, np.nan, 1 / 3, 2 / 3])
    assert not curves.at(0.5).iloc[:, 3:].to_numpy().any()
    with pytest.warns(sf.SurvformWarning, match="past the last observation"):
        close(curves.time_lost(4)["time_lost"], [np.nan, np.nan, 1, 1])
    flat = sf.cuminc("Surv(t, factor(0 * k, 0:2)) ~ g", data)
    assert not flat.at(3)["incidence"].any()
    with pytest.warns(sf.SurvformWarning, match="no events of cause"):
        assert flat.tests["pvalue"].isna().all()


@pytest.mark.parametrize("estimator", [sf.cuminc, sf.survfit])
def test_a_curve_that_ends_before_others_enter_is_reported(estimator):
    data = {"a": [0, 2, 2], "b": [1, 3, 4], "k": [1, 2, 0]}
    with pytest.warns(sf.SurvformWarning, match="start_time"):
        estimator("Surv(b, factor(k), left_trunc=a) ~ 1", data)


@pytest.mark.parametrize(
    ("start", "now", "message"),
    [
        (3, "x", "gap .* id 7"),
        (1, "x", "overlaps .* id 7"),
        (2, "well", "jump .*'well'.*'x'.* id 7"),
    ],
)
@pytest.mark.parametrize("verb", ["survfit", "coxph"])
def test_gaps_overlaps_and_jumps_are_refused(verb, start, now, message):
    data = {"id": [7, 7, 8], "a": [0, start, 0], "b": [2, 5, 4], "now": ["well", now, "well"]}
    data["to"] = pd.Categorical(["x", "y", "censor"])
    with pytest.raises(sf.DataError, match=message):
        getattr(sf, verb)("Surv(a, b, to) ~ 1", data, id="id", istate="now")


def test_a_quoted_istate_renames_the_start(moving):
    named, want = (sf.survfit(f"{STATES} ~ 1", moving, id="id", istate=s) for s in ("'well'", None))
    assert named.states == ["well", "a", "b", "dead"]
    close(named.at(4)["probability"], want.at(4)["probability"])
    with pytest.raises(sf.FormulaError, match="quote"):
        sf.survfit(f"{STATES} ~ 1", moving, id="id", istate="well")


@FEW_CLUSTERS
def test_rows_whose_state_cannot_be_known_are_refused(moving):
    with pytest.raises(sf.OptionError, match="id="):
        sf.survfit(f"{STATES} ~ 1", moving)
    with pytest.raises(sf.DataError, match="earlier event"):
        sf.survfit(f"{STATES} ~ 1", moving, id="id", subset="start > 2")
    with pytest.raises(sf.DataError, match="cluster="):
        sf.survfit("Surv(stop, factor(to, c('censor', 'a', 'b', 'dead'))) ~ 1", moving, id="id")
    with pytest.raises(sf.DataError, match="one cluster"):
        sf.survfit(f"{STATES} ~ g", moving, id="id", cluster="g")


@pytest.mark.parametrize("verb", ["cuminc", "survfit"])
def test_saved_and_pickled_curves_are_the_same(causes, verb, tmp_path):
    curves = getattr(sf, verb)("Surv(stop, factor(cause)) ~ z", causes)
    curves.save(tmp_path / "curves", rows=False)
    for copy in (sf.load(tmp_path / "curves"), pickle.loads(pickle.dumps(curves))):
        assert str(copy) == str(curves)
        pd.testing.assert_frame_equal(copy.to_frame(), curves.to_frame())
    name = "time_lost" if verb == "cuminc" else "rmst"
    pd.testing.assert_frame_equal(getattr(copy, name)(5), getattr(curves, name)(5))


def test_illness_death_adds_a_row_for_those_who_fall_ill_before_the_end():
    """The rows are worked out by hand."""
    data = {
        "p": [2, 5, 4, 3, 6],
        "ill": [1, 0, 1, 1, 0],
        "t": [7, 5, 4, 3, 6],
        "d": [1, 1, 1, 0, 0],
    }
    events = "Surv(p, ill)", "Surv(t, d)"
    rows = sf.illness_death(*events, data, same_time=0.5)
    assert rows[["id", "tstart", "tstop", "state"]].to_numpy().tolist() == [
        [1, 0, 2, "illness"],
        [1, 2, 7, "death"],
        [2, 0, 5, "death"],
        [3, 0, 3.5, "illness"],
        [3, 3.5, 4, "death"],
        [4, 0, 3, "illness"],
        [5, 0, 6, "censor"],
    ]
    alone = sf.illness_death(*events, data, same_time="death").query("id == 3")
    assert alone[["tstop", "state"]].to_numpy().tolist() == [[4, "death"]]
    with pytest.raises(sf.DataError, match="same_time"):
        sf.illness_death(*events, data)
    with pytest.raises(sf.DataError, match="p is after t"):
        sf.illness_death(*events, data | {"p": [8, 5, 4, 3, 6]})
    with pytest.warns(sf.SurvformWarning, match="ends before"):
        sf.illness_death(*events, data | {"p": [2, 4, 3, 3, 6]})
