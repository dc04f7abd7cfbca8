"""Against survival's aareg and pseudo, timereg, quantreg and glm."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close, frozen

UNTIED, TIED = (
    pytest.mark.parametrize("case", frozen("semiparametric")[name]) for name in ("untied", "tied")
)


@UNTIED
def test_cumulative_coefficients_and_variances_match_timereg(case):
    data, times = pd.DataFrame(case["data"]), case["times"]

    def variances(fit):
        return fit.to_frame(times)["std_err"].to_numpy().reshape(3, 3).T ** 2

    fit = sf.aareg("Surv(start, stop, d) ~ x + z", data)
    close(fit.at(times), case["cum"])
    close(variances(fit), case["var"])
    close(variances(fit.update(robust=True)), case["robvar"])
    close(variances(sf.aareg("Surv(stop, d) ~ x + z + cluster(c)", data)), case["cluster_var"])


@UNTIED
def test_constant_additive_effects_match_timereg(case):
    fit = sf.addreg("Surv(start, stop, d) ~ x + z", pd.DataFrame(case["data"]))
    close(fit.params, case["gamma"])
    close(fit.cov_params(), case["var_gamma"])
    close(fit.update(robust=True).cov_params(), case["robvar_gamma"])


@UNTIED
def test_censored_quantiles_match_quantreg(case):
    data = pd.DataFrame(case["data"])
    fit = sf.crq("Surv(stop, d) ~ x + z", data, quantiles=[0.25, 0.5], spacing=0.002)
    close(fit.params, case["crq"], rtol=1e-6)


@UNTIED
def test_uncensored_quantiles_reach_the_minimum_of_rq(case):
    data, probs = pd.DataFrame(case["data"]), np.array([0.23, 0.51, 0.87])
    fit = sf.crq("Surv(stop) ~ x + z", data, quantiles=probs, weights="k")

    def loss(params):
        residual = np.log(data[["stop"]].to_numpy()) - fit.model.exog @ np.asarray(params)
        return data.k.to_numpy() @ (residual * (probs - (residual < 0)))

    close(loss(fit.params), loss(case["rq"]), rtol=1e-10)


@TIED
def test_aalen_tests_match_survival(case):
    fit = sf.aareg("Surv(start, stop, d) ~ x + z", pd.DataFrame(case["data"]), nmin=16)
    assert fit.last_time == case["aalen_last"]
    close(fit.at(fit.last_time), case["aalen_total"])
    close(fit.tvalues, case["aalen_z"])
    close(fit.wald_test().statistic, case["aalen_chisq"])


@TIED
def test_pseudo_values_match_survival_and_their_log_link_matches_r(case):
    data = pd.DataFrame(case["data"])
    fit = sf.rmstreg("Surv(stop, d) ~ x + z", data, tau=6, link="log")
    close(fit.pseudo_values(), data.pseudo)
    close(fit.params, case["log_link"], rtol=1e-6)


@TIED
@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_discrete_hazards_match_glm_on_person_periods(case, link):
    formula, want = (
        "Surv(start, stop, d) ~ x + z + strata(s) + offset(c / 50)",
        case["binary"][link],
    )
    fit = sf.discretereg(formula, pd.DataFrame(case["data"]), link=link, weights="k")
    close([*fit.params, *fit.bse, fit.llf], [*want["params"], *want["bse"], want["llf"]], 1e-5)
    period = fit.baseline.set_index(["stratum", "time"]).loc["s={:g}".format(want["cell"][0])]
    close(period.loc[want["cell"][1], ["estimate", "std_err"]], want["first"], rtol=1e-5)
