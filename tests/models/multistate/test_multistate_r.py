"""Random data sets, with and without ties, against cmprsk and survival."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close, frozen

R = frozen("multistate")
STATES = "Surv(start, stop, factor(to, c('censor', 'a', 'b', 'dead')))"


@pytest.mark.parametrize("case", R["competing"])
def test_cumulative_incidence_and_its_variance_are_cmprsks(case):
    at = sf.cuminc("Surv(t, k) ~ g", case["data"]).at(case["times"])
    at = at.sort_values(["cause", "group"], kind="stable")
    known = ~np.isnan(np.array(case["incidence"], float).ravel())
    close(at["incidence"][known], np.array(case["incidence"], float).ravel()[known])
    close(at["std_err"][known] ** 2, np.array(case["variance"], float).ravel()[known])


@pytest.mark.parametrize("case", R["competing"])
@pytest.mark.parametrize(("terms", "name"), [("g", "gray"), ("g + strata(s)", "gray_strata")])
def test_grays_test_is_cmprsks(case, terms, name):
    tests = sf.cuminc(f"Surv(t, k) ~ {terms}", case["data"], rho=case["rho"]).tests
    close(tests["statistic"], case[name])


@pytest.mark.parametrize("case", R["competing"])
@pytest.mark.parametrize("cengroup", [None, "g"])
def test_fine_gray_fits_are_cmprsks(case, cengroup):
    data, want = pd.DataFrame(case["data"]), case["crr"][cengroup is not None]
    fit = sf.crr("Surv(t, k) ~ x + z", data, cengroup=cengroup)
    close(fit.params, want["params"], atol=1e-7)
    close(fit.cov_params(), want["cov"], rtol=1e-6, atol=1e-8)
    close([fit.llnull, fit.llf], want["loglik"])
    close(fit.predict({"x": [0.5], "z": [1]}, "cif", times=want["times"]), want["cif"], rtol=1e-6)
    close(fit.residuals("schoenfeld").groupby(data["t"]).sum(), want["residuals"], atol=1e-6)


def test_stratified_fine_gray_agrees_with_expanded_rows(bmt):
    bmt["t"] = bmt["t2"] + np.arange(1, len(bmt) + 1) / 1000
    fit = sf.crr("Surv(t, cause) ~ z1 + z8 + offset(z3 / 2) + strata(group)", bmt)
    close(fit.params, R["stratified"]["params"])


@pytest.mark.parametrize("case", R["moving"])
def test_aalen_johansen_estimates_are_survivals(case):
    at = sf.survfit(f"{STATES} ~ g", case["data"], id="id", weights="w").at(case["times"])
    at = at.sort_values(["group", "time"], kind="stable")
    close(at["probability"], case["probability"])
    close(at["std_err"], case["std_err"])


def test_mean_times_in_state_are_survivals(mgus2):
    close(sf.survfit("Surv(etime, factor(cause)) ~ 1", mgus2).rmst(240)["rmst"], R["areas"])


@pytest.mark.parametrize("case", R["moving"])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_multistate_cox_fits_are_survivals(case, ties):
    fit, want = sf.coxph(f"{STATES} ~ x", case["data"], id="id", ties=ties), case["cox"][ties]
    pairs = [[fit.states[int(k) - 1] for k in text.split(":")] for text in want["transitions"]]
    names = [f"{origin}->{target}:x" for origin, target in pairs]
    close(fit.params[names], want["params"], rtol=1e-6)
    close(fit.cov_params().loc[names, names], want["cov"], rtol=1e-6, atol=1e-9)
    close([fit.llnull, fit.llf], want["loglik"])


@pytest.mark.parametrize("case", R["moving"])
def test_predicted_state_probabilities_are_survivals(case):
    # With Efron's rule, survival 3.5's multi-state hazards are not those of its own single fits.
    fit = sf.coxph(f"{STATES} ~ x", case["data"], id="id", ties="breslow")
    at = fit.survfit({"x": [0.3]}).at(case["times"]).sort_values("time", kind="stable")
    close(at["probability"], case["cox"]["breslow"]["probability"], rtol=1e-6)
