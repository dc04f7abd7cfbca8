"""What must not change a result, in every function.

Each test compares two routes to one answer, so the expected values are those of the plain route.
"""

import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import survform as sf
from tests.properties.verbs import CASES, NEW, RIGHT, TIMES, assert_same, sample

EXAMPLES = int(os.environ.get("SURVFORM_EXAMPLES", 2))
PHASES = [Phase.generate]


def for_each(cases=CASES, **choices):
    """Run a test on every case, with the same drawn sample each time, and with every choice."""

    def decorate(test):
        # The first draw is always the simplest, 0, so each test moves its seeds by its own amount.
        seeds = st.integers(0, 10_000).map(lambda k: k + len(test.__name__))
        quick = settings(max_examples=EXAMPLES, derandomize=True, deadline=None, phases=PHASES)
        test = quick(given(seed=seeds)(test))
        for name, values in choices.items():
            test = pytest.mark.parametrize(name, values, ids=str)(test)
        return pytest.mark.parametrize("case", cases, ids=str)(test)

    return decorate


def free(name):
    """Whether a number's name marks it as free of the units of time and of the covariates."""
    return "free" in name


@for_each(index=["duplicated", "multi"])
def test_row_order_index_and_dtype_change_nothing(case, seed, index):
    data = sample(seed)
    other = data.sample(frac=1, random_state=seed).iloc[:, ::-1]
    other = other.astype({"t": "int16", "d": bool, "z": "uint8", "x": object, "g": "category"})
    other.index = {
        "duplicated": [7] * len(data),
        "multi": pd.MultiIndex.from_frame(other[["g", "s"]]),
    }[index]
    before = other.copy(deep=True)
    assert_same(case.numbers(other), case.numbers(data))
    pd.testing.assert_frame_equal(other, before)


@for_each(unit=[1e-4 / 365.25, 86_400e3])
def test_the_unit_of_time_changes_no_unitless_number(case, seed, unit):
    data = sample(seed)
    other = data.assign(**{name: data[name] * unit for name in TIMES})
    assert_same(case.numbers(other, unit=unit), case.numbers(data), free, 1e-5)


@for_each(
    [case for case in CASES if "x" in case.right],
    change=[(2e-4, 1e-7), (-3e9, 1e8)],
)
def test_a_covariates_origin_and_scale_change_no_unitless_number(case, seed, change):
    data = sample(seed)
    other, new = (rows.assign(x=change[0] + change[1] * rows["x"]) for rows in (data, NEW))
    assert_same(case.numbers(other, new=new), case.numbers(data), free, 1e-5)


@for_each([case for case in CASES if "unweighted" not in case.traits])
def test_whole_weights_are_repeated_rows(case, seed):
    data = sample(seed)
    data.loc[:2, "k"] = 0
    repeated = data.loc[data.index.repeat(data["k"])].assign(id=lambda d: np.arange(len(d)))
    only = lambda name: "sampled" not in case.traits or "error" not in name  # noqa: E731
    assert_same(case.numbers(data, weights="k"), case.numbers(repeated), only, 1e-5)


@for_each([case for case in CASES if "split" in case.traits])
def test_split_follow_up_is_the_whole(case, seed):
    data = sample(seed).drop(columns="start")
    pieces = sf.surv_split(f"{RIGHT} ~ .", data, [3, 7, 12], start="start")
    unit = {"cluster": "id"} if case.verb == "concordance" else {}
    got = case.numbers(pieces, f"Surv(start, t, d) ~ {case.right}", **unit)
    assert_same(got, case.numbers(data), rtol=1e-5)


@for_each()
def test_missing_rows_and_subsets_are_left_out(case, seed):
    data = sample(seed)
    extra = sample(seed + 1, 8).assign(id=lambda d: d["id"] + 100)
    both = pd.concat([extra, data], ignore_index=True)
    want = case.numbers(data)
    assert_same(case.numbers(both, subset="id < 100"), want)
    both.loc[:7, ["t", "lo", "hi", "d"]] = np.nan
    assert_same(case.numbers(both), want)
    with pytest.raises(sf.DataError, match="missing"):
        case(both, missing="raise")


@for_each()
def test_curves_are_monotone_probabilities(case, seed):
    for name, values in case.numbers(sample(seed)).items():
        if name == "free curve":
            curves = values.to_numpy()
        elif name in ("free survival", "free incidence") and case.verb != "lifetable":
            curves = values.to_numpy().reshape(-1, 4)
        else:
            continue
        curves = 1 - curves if case.verb in ("crr", "cuminc") else curves
        assert not ((curves < 0) | (curves > 1)).any()
        assert not (np.diff(curves) > 1e-12).any()


def workflow(data, unit=1, **options):
    """A table and some numbers from the functions that take a fit."""
    fit = sf.coxph("Surv(t, d) ~ x + g + z", data, ties="breslow", **options)
    table = sf.regression_table(fit, univariable=True).summary().as_text()
    return table, {
        "zph": sf.cox_zph(fit, "identity").table,
        "anova": sf.anova(fit),
        "step": sf.step(fit, keep="x").pvalues,
        "brier": sf.brier(fit, np.array([5.5, 9.5]) * unit)["brier"],
    }


@for_each([None])
def test_analyses_of_a_fit_ignore_order_and_units_and_read_weights_as_counts(case, seed):
    data = sample(seed)
    table, want = workflow(data)
    other = data.sample(frac=1, random_state=seed).set_axis([7] * len(data))
    assert workflow(other)[0] == table
    other = other.assign(t=other["t"] / 365.25, x=2000 + 10 * other["x"])
    assert_same(workflow(other, 1 / 365.25)[1], want)
    assert_same(workflow(data, weights="k")[1], workflow(data.loc[data.index.repeat(data["k"])])[1])


BUILDERS = {
    "surv_split": lambda d: sf.surv_split("Surv(t, d) ~ id + x", d, [5, 9]),
    "tmerge": lambda d: sf.tmerge(d, d, "id", e="event(t, d)", late="tdc(cap / 3, x)"),
    "illness_death": lambda d: sf.illness_death("Surv(t, d)", "Surv(t + d, z)", d, id="id"),
}


@for_each(list(BUILDERS))
def test_built_rows_ignore_the_order_of_the_data_and_leave_it_unchanged(case, seed):
    data = sample(seed)[["id", "t", "d", "z", "cap", "x"]]
    other = data.sample(frac=1, random_state=seed).set_axis([7] * len(data))
    before = other.copy(deep=True)
    got, want = (
        BUILDERS[case](d).sort_values(["id", "tstart"], ignore_index=True) for d in (other, data)
    )
    pd.testing.assert_frame_equal(got, want)
    pd.testing.assert_frame_equal(other, before)
