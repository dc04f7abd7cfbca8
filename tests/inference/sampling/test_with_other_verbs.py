"""Declared weights in the verbs that transform data, in formula lists, and beside penalties."""

import numpy as np
import pytest

import survform as sf
from tests.inference.sampling.samples import small
from tests.support import close

DATA, Y = small().assign(id=lambda d: np.arange(len(d))), "Surv(t, d) ~ "
WRITTEN_OUT = DATA.loc[DATA.index.repeat(DATA["k"])]
DESIGNS = [sf.Survey("w", psu="c", strata="h"), sf.Propensity("z ~ x")]


@pytest.mark.parametrize(
    ("verb", "status"), [(sf.survfit, "d"), (sf.survfit, "factor(ev)"), (sf.cuminc, "ev")]
)
def test_pseudo_values_of_counts_are_those_of_the_rows_written_out(verb, status, tmp_path):
    formula = f"Surv(t, {status}) ~ z"
    verb(formula, DATA, weights=sf.Counts("k")).save(tmp_path / "curves")
    got = sf.pseudo(sf.load(tmp_path / "curves"), [4, 9])
    close(got.loc[WRITTEN_OUT.index], sf.pseudo(verb(formula, WRITTEN_OUT), [4, 9]).to_numpy())


@pytest.mark.parametrize("weights", [*DESIGNS, sf.Counts("w")])
def test_without_censoring_a_pseudo_value_is_the_outcome(weights):
    whole = DATA.assign(d=1)
    pieces = sf.surv_split(Y + ".", whole.drop(columns="start"), [3], start="start")
    for formula, rows in ((Y + "z", whole), ("Surv(start, t, d) ~ z", pieces)):
        curves = sf.survfit(formula, rows, weights=weights, id="id")
        close(sf.pseudo(curves, 9, "rmst")[9], np.minimum(DATA["t"], 9))


def test_finegray_of_counts_is_that_of_the_rows_written_out():
    formula = "Surv(t, ev) ~ id"
    counted = sf.finegray(formula, DATA, weights=sf.Counts("k"))
    totals = sf.finegray(formula, WRITTEN_OUT).groupby(["id", "fgstop"])["fgwt"].sum()
    close(counted["fgwt"], totals.to_numpy())


def test_a_formula_list_leaves_out_rows_that_have_no_propensity():
    gappy = DATA.assign(x=DATA["x"].where(DATA["id"] % 5 > 0))
    formulas = ["Surv(t, factor(ev)) ~ z", "1:2 ~ x"]
    got, want = (
        sf.coxph(formulas, rows, id="id", weights=DESIGNS[1])
        for rows in (gappy, gappy.dropna(subset="x"))
    )
    assert got.nobs == 96
    close([got.params, got.bse], [want.params, want.bse])


@pytest.mark.parametrize("weights", DESIGNS)
@pytest.mark.parametrize("term", ["ridge(x, theta = 1)", "pspline(x)"])
def test_survreg_refuses_a_penalty_under_a_design(term, weights):
    with pytest.raises(sf.OptionError, match="weighed against the sum of the weights"):
        sf.survreg(Y + term, DATA, weights=weights)


def net_survival(formula, data, **options):
    rates = sf.RateTable(sf.datasets.load("us_rates"))
    rows = data.assign(t=30 * data["t"], age=60, year=2000, sex="male")
    return sf.net_survival(formula, rows, ratetable=rates, **options)


def lifetable(formula, data, **options):
    return sf.lifetable(formula, data, [0, 5, 10], **options)


def interval_test(formula, data, **options):
    return sf.survdiff("Surv(t, upper, type='interval2') ~ z", data, **options)


def interval_curves(formula, data, **options):
    return sf.survfit("Surv(t, upper, type='interval2') ~ z", data, **options)


TESTS = [sf.maxcombo, sf.renyi_test, sf.pepe_fleming, sf.cox_f_test, interval_test]


@pytest.mark.parametrize("verb", [net_survival, sf.pyears, lifetable, interval_curves, *TESTS])
def test_whole_weights_that_look_sampled_do_not_pass_in_silence(verb):
    with pytest.warns(sf.SurvformWarning, match="look like sampling weights"):
        result = verb(Y + "z", DATA, weights="round(10 * w)")
    if hasattr(result, "summary"):
        assert "taken as counts" in str(result.summary())


def test_refusals_on_dask_name_the_term_and_a_remedy_that_works():
    table = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    with pytest.raises(sf.FormulaError, match=r"support \(1 \| c\) on a Dask"):
        sf.coxph(Y + "x + (1 | c)", table)
    for term in ("pspline(x)", "frailty(c)"):
        with pytest.raises(sf.FormulaError, match="rows that are in memory"):
            sf.survreg(Y + term, table)


@pytest.mark.parametrize("other", [None, "w", DESIGNS[0], sf.Propensity("z ~ x", "att")])
def test_pool_refuses_fits_that_are_weighted_differently(other):
    fits = [sf.coxph(Y + "z", DATA, weights=weights) for weights in (DESIGNS[1], other)]
    with pytest.raises(sf.DataError, match="differ in their weights"):
        sf.pool(fits)
