"""Resampling stops when it is told to, and refuses what has no answer."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.base.draws import in_parallel

Y = "Surv(time, status) ~ "
INTERVALS = "Surv(time, time + 5, type='interval2') ~ 1"
VAST = 10**9


@pytest.mark.parametrize(
    "call",
    [
        lambda v: sf.bootstrap(sf.coxph(Y + "age", v), n_boot=VAST),
        lambda v: sf.validate(sf.coxph(Y + "age", v), 90, n_boot=VAST),
        lambda v: sf.impute(Y + "age", v, m=VAST),
        lambda v: sf.impute(Y + "age", v, cycles=VAST),
        lambda v: sf.survfit(INTERVALS, v, n_boot=VAST),
        lambda v: sf.survdiff(Y + "trt", v).permutation_test(n_perm=VAST),
        lambda v: sf.coxph(Y + "age + karno", v).model.regularization_path(VAST),
    ],
)
def test_an_absurd_number_of_repeats_is_refused(call, veteran):
    with pytest.raises(sf.OptionError, match="1,000,000,000 would take too long"):
        call(veteran)


def test_an_interruption_leaves_the_remaining_tasks_undone():
    started = []

    def task(k):
        started.append(k)
        if k == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        in_parallel(task, 100_000, "Tasks", n_jobs=2, progress=False)
    assert len(started) < 30


@pytest.mark.parametrize(
    ("terms", "statistic", "message"),
    [
        ("1", None, "no coefficient"),
        ("age", lambda fit: None, "gives None"),
        ("age", lambda fit: np.nan, "only NaN"),
        ("age", lambda fit: [], "no value"),
    ],
)
def test_a_statistic_without_a_value_is_refused(terms, statistic, message, veteran):
    with pytest.raises(sf.SurvformError, match=message):
        sf.bootstrap(sf.coxph(Y + terms, veteran), statistic, n_boot=5)


def test_a_statistic_that_is_partly_nan_is_named(veteran):
    def statistic(fit):
        return pd.Series({"slope": fit.params["age"], "median": np.nan})

    with pytest.warns(sf.SurvformWarning, match="NaN at 'median'"):
        sf.bootstrap(sf.coxph(Y + "age", veteran), statistic, n_boot=5)
