"""The limits hold, and are far above real use."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.properties.verbs import sample
from tests.support import close


@pytest.mark.skipif(sys.platform != "linux", reason="RLIMIT_AS is enforced only on Linux")
def test_what_is_too_large_is_refused_before_the_memory_is_taken():
    command = [sys.executable, "-m", "tests.data.capped"]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, timeout=600)
    assert run.returncode == 0, run.stderr.decode()
    outcomes = json.loads(run.stdout)
    assert len(outcomes) > 400
    assert not [row for row in outcomes if row[1] != "refused" or row[2] > 10]


def test_a_sum_of_two_thousand_terms_fits():
    x = np.random.default_rng(0).normal(size=(2200, 2000))
    t = np.arange(1.0, 2201)
    data = pd.DataFrame(x).add_prefix("x")
    fit = sf.addreg(f"Surv(t) ~ {' + '.join(data)}", data.copy().assign(t=t))
    # Lin and Ying's equation, with one event in each unit of time.
    at_risk = t[::-1, None]
    mean = np.cumsum(x[::-1], axis=0)[::-1] / at_risk
    b = fit.params.to_numpy()
    close(x.T @ (t * (x @ b)) - (at_risk * mean).T @ (mean @ b), (x - mean).sum(axis=0), atol=1e-6)


def test_a_limit_can_be_moved(monkeypatch):
    monkeypatch.setattr(sf.limits, "STATES", 1)
    with pytest.raises(sf.DataError, match="limits.STATES"):
        sf.cuminc("Surv(t, ev) ~ 1", sample())


@pytest.mark.filterwarnings("ignore::survform.SurvformWarning")
@pytest.mark.parametrize("subset", ["name %in% keep", "!is.na(factor(name, levels=keep))"])
def test_long_lists_of_identifiers_are_matched(subset):
    names = [f"p{k}" for k in range(60_000)]
    data = {"t": np.arange(1.0, 60_001), "name": names}
    curves = sf.survfit("Surv(t) ~ 1", data, subset=subset, context={"keep": names[::3]})
    assert curves.nobs == 20_000
