import gc
import subprocess
import sys
import tracemalloc

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.distributed import partitions
from survform.distributed.frame import DaskFrame
from survform.distributed.known import DaskKnown
from survform.distributed.partitions import Partitions
from survform.distributed.request import DaskRequest
from survform.formula.frame import Accepts, model_frame
from survform.formula.request import Request
from tests.distributed.samples import partitioned, same_fits, table
from tests.support import close

DATA = table(300)
DATA["dose"] = pd.Categorical(DATA["g"], ["d", "a", "never", "b", "C"])
DATA["two"] = np.where(np.arange(300) < 100, 1, DATA["d"] + 1)  # early partitions have no 2
DATA["three"] = np.where(np.arange(300) < 70, DATA["d"] + 1, DATA["d"])  # and here no 0
DATA["note"] = DATA["g"].where(np.arange(300) > 70)
ACCEPTS = Accepts("coxph", "baseline", ("strata", "offset"), ("entry", "interval"), True)


def frames(formula, data=DATA, **arguments):
    whole = DaskFrame(DaskRequest(formula, partitioned(data), None, **arguments), ACCEPTS)
    parts = [part for part in whole.parts.collect("") if part is not None]
    return whole, parts, model_frame(Request(formula, data, **arguments), ACCEPTS)


@pytest.mark.parametrize(
    ("formula", "arguments"),
    [
        ("Surv(exact, two) ~ dose + note + factor(s):x + strata(z, s)", {"weights": "k"}),
        ("Surv(stop, three) ~ g + as.numeric(factor(year))", {"subset": "three < 2 & g != 'b'"}),
        ("Surv(stop, d) ~ ns(gappy, 3) + bs(year, 4) + poly(x, 3) + scale(w)", {}),
        ("Surv(stop, d) ~ cut(x, 3) + cut(w, quantile(w), include.lowest=TRUE)", {}),
        (
            "Surv(stop, d) ~ I((x - mean(x)) / sd(x)) + I(w / max(w, 1))",
            {"subset": "x > median(x)"},
        ),
        ("Surv(stop, d) ~ relevel(g, 'd') + C(s, Sum) + interaction(z, month)", {}),
        ("Surv(stop, d) ~ ifelse(g == 'a', 'one', 'rest') + f(x)", {"context": {"f": np.abs}}),
        ("Surv(start - (g == 'a'), stop, type='interval2') ~ x", {}),
    ],
)
def test_the_frame_is_the_one_in_memory(formula, arguments):
    whole, parts, want = frames(formula, **arguments)
    assert whole.sample == want.sample and whole.recipe.strata == want.recipe.strata
    assert whole.design == want.design
    close(np.vstack([part.exog for part in parts]), want.exog, 1e-11, 1e-13)
    for name in ("time", "status"):
        got = np.concatenate([getattr(part.response, name) for part in parts])
        np.testing.assert_array_equal(got, getattr(want.response, name))


def test_a_chain_of_near_ties_runs_through_many_partitions():
    chain = 1 + 1e-8 * np.random.default_rng(0).permutation(250)
    _, parts, want = frames(
        "Surv(t) ~ 1", pd.DataFrame({"t": np.append(chain, 2 + DATA["w"][:50])})
    )
    got = np.concatenate([part.response.time for part in parts])
    assert (got == want.response.time).all() and (got == 1).sum() == 250


def test_quantiles_are_exact():
    x = np.append(np.random.default_rng(0).standard_cauchy(5000) ** 9, [0, -0.0, np.nan] * 300)
    parts = Partitions.of(partitioned(pd.DataFrame({"x": x})), False).map(np.ravel)
    probs = np.linspace(0, 1, 14)
    np.testing.assert_array_equal(DaskKnown(parts, "").quantile(probs), np.nanquantile(x, probs))


@pytest.mark.parametrize("size", [1, 5, 11])
def test_an_exchange_in_stages_delivers_every_row(size, monkeypatch):
    monkeypatch.setattr(partitions, "FAN_OUT", 3)
    parts = Partitions.of(partitioned(DATA), False)
    parts = parts.map(
        lambda rows: {"row": rows.index.to_numpy(), "to": rows["c"].to_numpy() % size}
    )
    got = [sorted(part["row"]) for part in parts.exchange(size).collect("")]
    assert got == [list(DATA.index[DATA["c"] % size == k]) for k in range(size)]


def message(data, formula, **options):
    with pytest.raises((sf.DataError, sf.SurvformWarning)) as caught:
        sf.coxph(formula, data, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(stop, d) ~ gappy + note", {"missing": "raise"}),
        ("Surv(stop, d) ~ log(x)", {}),
        ("Surv(stop, d) ~ factor(s, levels=c(2, 10))", {}),
        ("Surv(stop, d) ~ I(x - mean(gappy))", {}),
        ("Surv(t, d) ~ x", {}),
        ("Surv(stop, d) ~ x", {"weights": "t"}),
        ("Surv(stop, d) ~ x", {"subset": "x > 9"}),
        ("Surv(stop, 0 * d) ~ x", {}),
        ("Surv(stop, d) ~ x", {"cluster": "z", "subset": "z == 1"}),
    ],
)
def test_missing_and_bad_rows_are_named_as_in_memory(formula, options):
    data = DATA.assign(t=DATA["stop"].mask(DATA.index == 1250, -3))
    assert message(partitioned(data), formula, **options) == message(data, formula, **options)


def test_faults_in_other_partitions_are_counted_and_empty_data_is_refused():
    assert "2 more have faults" in message(
        partitioned(DATA), "Surv(stop - 5, d) ~ x", subset="c > 0"
    )
    assert "empty" in message(partitioned(DATA[:0]), "Surv(stop, d) ~ x")


@pytest.mark.parametrize(
    ("verb", "formula", "options"),
    [
        ("coxph", "Surv(stop, d) ~ x", {"ties": "exact"}),
        ("coxph", "Surv(stop, d) ~ x", {"firth": True}),
        ("coxph", "Surv(stop, d) ~ x", {"weights": np.ones(300)}),
        ("coxph", "Surv(stop, d) ~ pspline(x)", {}),
        ("coxph", "Surv(stop, d) ~ f(x)", {"context": {"f": lambda x: x - x.mean()}}),
        ("survreg", "Surv(stop, d) ~ I(x + v)", {"context": {"v": np.ones(300)}}),
        ("survfit", "Surv(stop, d) ~ I(c %in% s)", {}),
        ("survfit", "Surv(stop, factor(k)) ~ 1", {}),
        ("survfit", "Surv(stop, d) ~ 1", {"length_biased": True}),
        ("survdiff", "Surv(start, stop, type='interval2') ~ z", {}),
        ("aareg", "Surv(stop, d) ~ x", {}),
    ],
)
def test_what_is_unsupported_says_so(verb, formula, options):
    with pytest.raises(sf.SurvformError, match="Dask DataFrame"):
        getattr(sf, verb)(formula, partitioned(DATA), **options)


@pytest.mark.parametrize("scheduler", ["local", "cluster"])
def test_a_progress_bar_is_drawn(scheduler, capsys, request):
    if scheduler == "cluster":
        request.getfixturevalue("cluster")
    sf.survfit("Surv(stop, d) ~ 1", partitioned(DATA), progress=True)
    assert f"Risk table [{'#' * 30}]" in capsys.readouterr().err


def test_progress_is_refused_for_data_in_memory():
    with pytest.raises(sf.OptionError, match="progress"):
        sf.survfit("Surv(stop, d) ~ 1", DATA, progress=True)


def test_a_fit_from_parquet_leaves_no_files(tmp_path):
    partitioned(DATA).to_parquet(tmp_path / "data")
    formula = "Surv(exact, d) ~ x + dose"
    with dask.config.set(temporary_directory=str(tmp_path / "spill")):
        fit = sf.coxph(formula, dd.read_parquet(tmp_path / "data"))
    same_fits(fit, sf.coxph(formula, DATA))
    same_fits(fit.update(data=DATA), fit)
    with pytest.raises(sf.StorageError, match="Dask"):
        fit.concordance()
    assert any((tmp_path / "spill").iterdir())
    del fit
    gc.collect()
    assert not any((tmp_path / "spill").iterdir())


def test_the_driver_does_not_grow_with_the_rows(cluster):
    def simulate(seed, n):
        rng = np.random.default_rng(seed)
        return pd.DataFrame(
            {"t": rng.exponential(size=n), "x": rng.normal(size=n), "c": np.arange(n)}
        )

    def peak(n):
        data = dd.from_map(simulate, range(2), n=n, meta=simulate(0, 0))
        tracemalloc.start()
        sf.coxph("Surv(t) ~ x + cluster(c)", data, maxiter=0)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    # One number for each row or time would take 2.4 MB.
    assert peak(150) + 1.5e6 > peak(150_000)


def test_a_fit_outlives_its_client(cluster):
    fit = sf.coxph("Surv(stop, d) ~ x", partitioned(DATA, [0.5]))
    with dask.config.set(scheduler="sync"):
        assert "Likelihood-ratio" in str(fit) and len(fit.predict(DATA)) == len(DATA)
        with pytest.raises(sf.StorageError, match="Client"):
            fit.basehaz()


def test_fits_in_memory_do_not_import_dask():
    code = (
        "import sys, survform as sf; data = sf.datasets.load('lung')\n"
        "for verb in (sf.survfit, sf.survdiff, sf.coxph, sf.survreg):\n"
        "    verb('Surv(time, status) ~ sex', data)\n"
        "print('dask' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
