"""Time and memory at n and 10 n rows: python -m tests.benchmarks.scaling"""

import numpy as np

import survform as sf
from tests.benchmarks.data import peak_bytes, sample, timed


def jobs(n):
    data, terms = sample(n, 10)
    rows = np.arange(n)
    data = data.assign(start=data["t"] * (rows % 3) / 4, id=rows // 4, matched=rows // 10)
    formula = f"Surv(t, d) ~ {terms}"
    fit = sf.coxph(formula, data)
    yield (
        "start-stop rows, clustered",
        lambda: sf.coxph(f"Surv(start, t, d) ~ {terms}", data, cluster="id"),
    )
    yield "a stratum for every 10 rows", lambda: sf.coxph(f"{formula} + strata(matched)", data)
    yield "martingale residuals", lambda: fit.residuals("martingale")
    yield "dfbeta residuals", lambda: fit.residuals("dfbeta")
    yield "cox_zph", lambda: sf.cox_zph(fit)
    yield (
        "survival at 3 times, with errors",
        lambda: fit.get_prediction(data, "survival", [90, 180, 365]),
    )


if __name__ == "__main__":
    for (name, small), (_, large) in zip(jobs(100_000), jobs(1_000_000), strict=True):
        costs = [
            f"{timed(job, 2)[0]:.3f} s, {peak_bytes(job) / 1e6:.0f} MB" for job in (small, large)
        ]
        print(f"{name:34}{costs[0]:>20}{costs[1]:>20}", flush=True)
