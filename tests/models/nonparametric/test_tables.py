"""Life tables, follow-up and mean counts: against R, and small tables worked out in full."""

import pickle

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close, frozen, messy_sample

SPELLS = "Surv(start, stop, event) ~ rx"


def test_life_table_matches_kmsurv():
    want = frozen("curves")["weaning"]
    breaks = [*want["breaks"][:-1], np.inf]
    table = sf.lifetable_from_counts(breaks, want["events"], want["lost"])
    names = {"n_enter": "nsubs", "n_risk": "nrisk", "survival": "surv", "std_err": "se.surv"}
    names |= {"hazard": "hazard", "hazard_se": "se.hazard", "density": "pdf"}
    for ours, theirs in names.items():
        close(table[ours], want[theirs])


def test_rows_give_the_table_of_their_counts():
    data, breaks = messy_sample(200), [0, 2, 5, 11]
    table = sf.lifetable("Surv(stop, d) ~ g", data, breaks, weights="k")
    for label, part in data.groupby("g"):
        bins = pd.cut(part["stop"], breaks, right=False)
        counts = [
            (part["k"] * (part["d"] == d)).groupby(bins, observed=False).sum() for d in (1, 0)
        ]
        want = sf.lifetable_from_counts(breaks, *counts, n=part["k"].sum())
        close(table[table["group"] == f"g={label}"].iloc[:, 1:], want.iloc[:, 1:])


def test_a_late_entry_is_at_risk_for_half_of_its_interval():
    data = {"a": [0, 1, 2, 2, 3, 4.5, 9], "b": [0.5, 3, 3, 5, 4, 7, 10], "d": [1, 1, 0, 1, 0, 1, 1]}
    table = sf.lifetable("Surv(a, b, d) ~ 1", data, [2, 4, 6])
    close(table[["n_enter", "n_late", "n_risk", "n_event"]], [[3, 1, 3, 1], [2, 1, 2, 1]])
    close(table["survival"], [1, 2 / 3])


def test_past_the_data_survival_is_unknown_unless_it_reached_zero():
    ended, open_ended = (
        sf.lifetable("Surv(t, d) ~ 1", {"t": [0.5, 1.5], "d": [1, d]}, range(5)) for d in (1, 0)
    )
    close(ended["survival"], [1, 0.5, 0, 0])
    close(open_ended["survival"], [1, 0.5, 0.5, np.nan])


def test_a_time_that_misses_a_break_by_rounding_is_on_it():
    close(sf.lifetable("Surv(t) ~ 1", {"t": [0.3]}, [0, 0.1 + 0.2, 1])["n_event"], [0, 1])


@pytest.mark.parametrize(
    ("breaks", "options", "message"),
    [
        ([3, 9], {}, "earliest time"),
        ([0, 5, 5], {}, "ascending"),
        (5, {}, "two or more"),
        ([0, 5], {"weights": "w"}, "counts"),
    ],
)
def test_life_tables_refuse_bad_breaks_and_weights(breaks, options, message):
    with pytest.raises(sf.OptionError, match=message):
        sf.lifetable("Surv(stop, d) ~ 1", messy_sample(), breaks, **options)


def test_life_tables_refuse_counts_that_do_not_add_up():
    with pytest.raises(sf.DataError, match="each of the 2"):
        sf.lifetable_from_counts([0, 1, 2], [1, 2, 3])
    with pytest.raises(sf.DataError, match="at least the 3"):
        sf.lifetable_from_counts([0, 1, 2], [1, 2], n=2)


def test_median_followup_matches_r(lung):
    table = sf.median_followup("Surv(time, status) ~ sex", lung, probs=[0.25, 0.5])
    for column, want in frozen("curves")["followup"].items():
        close(table[column], want)
    with pytest.raises(sf.DataError, match="stop - start"):
        sf.median_followup("Surv(start, stop, d) ~ 1", messy_sample())


def test_mean_cumulative_matches_r(bladder2, tmp_path):
    fit, want = sf.mean_cumulative(SPELLS, bladder2, id="id"), frozen("curves")["bladder"]
    close(fit.at(30)[["mean", "std_err"]].T, [want["mean"], want["std_err"]])
    contrast = pickle.loads(pickle.dumps(fit)).compare(30)[["difference", "std_err"]]
    close(contrast, [np.diff(want["mean"])[0], np.hypot(*want["std_err"])])
    assert fit.at(1000)["mean"].isna().all()
    fit.save(tmp_path / "fit", rows=False)
    assert repr(sf.load(tmp_path / "fit")) == repr(fit)


def test_with_equal_follow_up_the_mean_count_is_a_sample_mean():
    data = {"id": [1, 1, 1, 2, 3, 3], "a": [0, 1, 4, 0, 0, 4], "b": [1, 4, 9, 9, 4, 9]}
    fit = sf.mean_cumulative("Surv(a, b, b < 9) ~ 1", data, id="id")
    close(fit.to_frame().iloc[-1][["mean", "std_err"]], [1, np.std([2, 0, 1]) / np.sqrt(3)])


def test_mean_cumulative_checks_histories(bladder2):
    with pytest.raises(sf.OptionError, match="id="):
        sf.mean_cumulative(SPELLS, bladder2)
    with pytest.raises(sf.DataError, match="overlap"):
        sf.mean_cumulative(SPELLS, bladder2.assign(start=0), id="id")
    with pytest.warns(sf.SurvformWarning, match="censored row"):
        sf.mean_cumulative(SPELLS, bladder2, id="id", subset="event == 1")
