"""Does thiotepa (rx = 2) slow the recurrence of bladder tumours? Five models of repeated events.

The data has a row for each interval between a patient's recurrences, up to the fourth.
"""

import pandas as pd

import survform as sf

bladder = sf.datasets.load("bladder2")
covariates = "rx + number + size"
fits = {}

# Andersen-Gill: one baseline for all recurrences. A patient's events are not independent, so the
# standard errors are robust, clustered by patient.
fits["Andersen-Gill"] = sf.coxph(f"Surv(start, stop, event) ~ {covariates}", bladder, cluster="id")

# Prentice, Williams and Peterson: a baseline for each recurrence, for which only those who had
# the one before are at risk. The clock runs from entry, or from that last recurrence.
fits["PWP, total time"] = fits["Andersen-Gill"].update(". ~ . + strata(enum)")
fits["PWP, gap time"] = fits["PWP, total time"].update("Surv(stop - start, event) ~ .")

# Wei, Lin and Weissfeld: everyone is at risk of each recurrence from entry, so each patient needs
# four rows. Those that a patient never reached are censored at the end of follow-up.
every = pd.MultiIndex.from_product([bladder["id"].unique(), range(1, 5)], names=["id", "enum"])
marginal = bladder.set_index(["id", "enum"]).reindex(every).fillna({"event": 0}).ffill()
fits["WLW"] = sf.coxph(
    f"Surv(stop, event) ~ {covariates} + strata(enum)", marginal.reset_index(), cluster="id"
)

# A shared frailty models the dependence, and its ratio is between patients of equal frailty.
fits["Gamma frailty"] = sf.coxph(f"Surv(start, stop, event) ~ {covariates} + frailty(id)", bladder)

print(fits["Andersen-Gill"].summary())
print(pd.DataFrame({name: fit.hazard_ratios().loc["rx"] for name, fit in fits.items()}).T.round(3))
print(fits["Gamma frailty"].frailty_test())
