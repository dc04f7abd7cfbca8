"""Fits in the hands of statsmodels and Dask, and predictions from curves that end early."""

import dask.dataframe as dd
import numpy as np
import pytest
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col

import survform as sf
from tests.support import close

F = "Surv(time, status) ~ age + karno"


@pytest.mark.parametrize("model", [sf.CoxPH, sf.SurvReg])
def test_mice_of_complete_data_is_the_plain_fit(model, veteran):
    data = veteran[["time", "status", "age", "karno", "diagtime"]].astype(float)
    data.loc[:5, "diagtime"] = np.nan  # not in the formula, so every imputation has the same fit
    pooled = mice.MICE(F, model, mice.MICEData(data)).fit(1, 2)
    plain = model.from_formula(F, data).fit()
    close(pooled.params, plain.params, 1e-6)
    close(pooled.bse, plain.bse, 1e-5)


def test_summary_col_takes_one_quantile_at_a_time(veteran):
    fit = sf.crq(F, veteran, quantiles=[0.25, 0.5])
    with pytest.raises(ValueError):
        summary_col([fit])
    assert "karno" in str(summary_col([fit.at(0.5)]))


def test_an_empty_partition_is_predicted(veteran):
    fit = sf.coxph(F, veteran)
    parts = dd.from_pandas(veteran, npartitions=3)
    treated = parts[parts["trt"] == 2]  # the rows are in order of trt, so this empties the first
    close(treated.map_partitions(fit.predict).compute(), fit.predict(veteran[veteran["trt"] == 2]))


def test_an_additive_restricted_mean_is_the_area_under_its_curve(veteran):
    fit = sf.aareg(F, veteran)
    new = veteran[:3]
    days = fit.predict(new, "survival", times=np.arange(100.0))  # the times are whole days
    close(fit.predict(new, "rmst", times=[100]).squeeze(), days.sum(axis=1))


def test_brier_holds_a_curve_that_ends_early(veteran):
    fit = sf.aftreg(F, veteran)
    survival = fit.predict(veteran, "survival", times=[300])
    assert survival.isna().any(axis=None)
    with pytest.warns(sf.SurvformWarning, match="last values"):
        assert 0 < sf.brier(fit, [300])["brier"].item() < 0.25
