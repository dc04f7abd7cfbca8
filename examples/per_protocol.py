"""A per-protocol analysis of a trial in which the sickest controls switch to the new treatment."""

import numpy as np
import pandas as pd

import survform as sf

# Made-up raw data: a table of patients, and one of their visits, every 90 days.
rng = np.random.default_rng(1)
visits = pd.DataFrame({"id": np.arange(1500).repeat(8), "day": np.tile(np.arange(8) * 90, 1500)})
visits["cd4"] = rng.normal(0, 0.8, 1500).repeat(8) + rng.normal(0, 0.6, len(visits))
treated = visits["id"] % 2
to_death = rng.exponential(1200 * np.exp(0.9 * visits["cd4"] + 0.5 * treated))
to_switch = rng.exponential(1200 * np.exp(0.7 * visits["cd4"] + 2.0 * treated))
waits = pd.DataFrame({"death_day": to_death, "switch_day": to_switch}).apply(np.ceil)
patients = waits[waits <= 90].add(visits["day"], axis=0).groupby(visits["id"]).min().reset_index()
patients["arm"] = np.where(patients["id"] % 2, "new", "control")

# Follow each patient to death, a switch or day 720, with the latest CD4 count on every row.
patients["end"] = patients[["death_day", "switch_day"]].min(axis=1).fillna(720)
patients["died"] = patients["death_day"] == patients["end"]
patients["left"] = (patients["switch_day"] == patients["end"]) & ~patients["died"]
ends = {"death": "event(end, died)", "switched": "event(end, left)"}
rows = sf.tmerge(patients[["id", "arm"]], patients, "id", **ends)
rows = sf.tmerge(rows, visits, "id", cd4="tdc(day, cd4)")

formula = "Surv(tstart, tstop, death) ~ arm"
weights = sf.Censoring("switched ~ arm + cd4")
curves = sf.survfit(formula, rows, id="id", weights=weights)
print(curves)
print("\nCensored at the switch", sf.coxph(formula, rows).hazard_ratios(), sep="\n")
print("\nWeighted", sf.coxph(formula, rows, id="id", weights=weights).hazard_ratios(), sep="\n")
print(curves.compare("risk", 720)[["group", "difference", "lower", "upper"]])
curves.plot_weights().figure.savefig("per_protocol_weights.png", dpi=150)
curves.plot(pvalue=True).figure.savefig("per_protocol.png", dpi=150)
