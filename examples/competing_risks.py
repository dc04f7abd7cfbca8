"""Progression of a monoclonal gammopathy, when most patients die of something else first."""

import pandas as pd

import survform as sf

mgus2 = sf.datasets.load("mgus2")
response = "Surv(etime, factor(cause, 0:2, c('censor', 'pcm', 'death')))"

# How many progress? One minus Kaplan-Meier greatly overstates the cumulative incidence.
curves = sf.cuminc(f"{response} ~ sex", mgus2)
print(curves)
print(curves.at(240)[["group", "cause", "incidence", "lower", "upper", "one_minus_km"]])

# Age raises the rate of progression, but lowers the chance of living to see it.
print(sf.coxph(f"{response} ~ age + sex + mspike", mgus2, id="id"))
fit = sf.crr(f"{response} ~ age + sex + mspike", mgus2, cause="pcm")
print(fit)
patients = pd.DataFrame({"age": [60, 80], "sex": "F", "mspike": 1.5}, index=["60", "80"])
print(fit.survfit(patients).at([120, 240]))

# Progression does not end follow-up, so an illness-death model can say how long it lasts.
events = "Surv(ptime, pstat)", "Surv(futime, death)"
rows = sf.illness_death(*events, mgus2, id="id", states=("pcm", "death"), same_time=0.1)
states = sf.survfit("Surv(tstart, tstop, state) ~ sex", rows, id="id")
print(states)
print(states.rmst(240))
print(sf.coxph("Surv(tstart, tstop, state) ~ age + sex", rows, id="id").survfit(patients))
