"""Start-stop rows, against R's frozen results and small tables that are worked by hand."""

import pandas as pd
import pytest

import survform as sf
from tests.support import close, frozen

R = frozen("workflow")
BASE = pd.DataFrame({"id": ["a", "b"], "t": [10, 6], "d": [1, 0], "arm": ["x", "x"]})


def first_call():
    return sf.tmerge(BASE[["id", "arm"]], BASE, "id", death="event(t, d)")


def test_tmerge_makes_the_rows_that_r_does(pbc):
    first = sf.tmerge(
        pbc[["id", "trt"]].head(12), pbc.head(12), "id", death="event(time, status == 2)"
    )
    labs = pd.DataFrame(R["labs"]).sample(frac=1, random_state=0)
    columns = {"bili": "tdc(day, bili)", "chol": "tdc(day, chol)", "visits": "cumtdc(day)"}
    outside = (labs.day == 0) | (labs.day > labs.id.map(pbc.set_index("id").time))
    with pytest.warns(sf.SurvformWarning, match=f"{outside.sum()} event.*outside follow-up"):
        merged = sf.tmerge(
            first, labs, "id", **columns, late="tdc(day + 900)", seen="cumevent(day)"
        )
    close(merged, R["merged"])


def test_tmerge_carries_text_and_moves_the_event():
    switch = {"id": ["a", "b"], "day": [4, 9], "to": ["y", "y"]}
    rows = sf.tmerge(first_call(), switch, "id", arm="tdc(day, to)")
    assert rows[["id", "arm", "tstop", "death"]].to_numpy().tolist() == [
        ["a", "x", 4, 0],
        ["a", "y", 10, 1],
        ["b", "x", 6, 0],
    ]


def test_tmerge_will_not_guess_which_columns_are_events():
    rebuilt = pd.DataFrame(first_call().to_dict("list"))
    update = {"id": ["a"], "day": [4]}
    with pytest.raises(sf.OptionError, match="events="):
        sf.tmerge(rebuilt, update, "id", x="tdc(day)")
    assert sf.tmerge(rebuilt, update, "id", x="tdc(day)", events=["death"])["death"].sum() == 1


def test_tmerge_refuses_unknown_subjects():
    with pytest.raises(sf.DataError, match="'c'"):
        sf.tmerge(first_call(), {"id": ["c"], "day": [1]}, "id", x="tdc(day)")


def test_split_makes_the_rows_that_r_does(heart):
    rows = sf.surv_split(
        "Surv(start, stop, event) ~ age", heart.head(20), [16, 30, 100], episode="k"
    )
    assert list(rows) == ["age", "start", "stop", "event", "k"]
    close(rows, R["split"])


def test_split_changes_no_fit(lung):
    rows = sf.surv_split("Surv(time, status) ~ .", lung, cut=[5, 100, 365], id="row")
    whole = sf.coxph("Surv(time, status) ~ age + wt.loss", lung)
    close(sf.coxph("Surv(tstart, time, status) ~ age + wt.loss", rows).params, whole.params)
    assert sf.surv_check("Surv(tstart, time, status) ~ 1", rows, id="row").empty


def test_split_keeps_states(mgus2):
    rows = sf.surv_split("Surv(etime, factor(cause)) ~ age", mgus2, cut=[60])
    events = mgus2["cause"].value_counts()[[1, 2]]  # each event stays in exactly one row
    assert rows["event"].value_counts()[["1", "2"]].tolist() == events.tolist()


def test_check_finds_gaps_and_overlaps():
    rows = {"id": [1, 1, 1, 2, 2], "a": [5, 0, 2, 0, 4], "b": [9, 8, 3, 3, 6], "d": [0] * 5}
    faults = sf.surv_check("Surv(a, b, d) ~ 1", rows, id="id")
    # (0, 8] covers (2, 3] and the start of (5, 9]. Subject 2 is not followed on (3, 4].
    assert faults["problem"].to_dict() == {0: "overlap", 2: "overlap", 4: "gap"}


def test_person_years_and_their_confidence_intervals_are_those_of_r(lung):
    rates = sf.pyears("Surv(time, status) ~ sex", lung, scale=365.25)
    close(rates["time"], R["pyears"]["time"])
    close(rates[["lower", "upper"]], R["pyears"]["limits"])
