"""A heart transplant as a time-dependent covariate, and the bias of taking it as fixed."""

import survform as sf

# One row for each patient, as a registry would hold it.
heart = sf.datasets.load("heart")
patients = heart.groupby("id", as_index=False).agg(
    age=("age", "first"), days=("stop", "max"), died=("event", "max")
)
patients["wait"] = patients["id"].map(heart[heart["transplant"] == 1].set_index("id")["start"])

# Wrong (immortal time bias): a patient had to survive the wait to count as transplanted.
naive = sf.coxph("Surv(days, died) ~ age + I(!is.na(wait))", patients)

rows = sf.tmerge(
    patients[["id", "age"]], patients, "id", death="event(days, died)", transplant="tdc(wait)"
)
assert sf.surv_check("Surv(tstart, tstop, death) ~ 1", rows, id="id").empty
fit = sf.coxph("Surv(tstart, tstop, death) ~ age + transplant", rows)

print("Transplant known from the start (immortal time bias)", naive.hazard_ratios(), sep="\n")
print("\nTransplant from the day it happened", fit.hazard_ratios(), sep="\n")

path = {"id": 1, "tstart": [0, 50], "tstop": [50, 1000], "death": 0, "age": 0, "transplant": [0, 1]}
print("\nSurvival of a 48-year-old with a transplant on day 50")
print(fit.survfit(path, id="id").at([50, 365, 730])[["time", "survival", "lower", "upper"]])
