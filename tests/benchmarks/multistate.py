"""CPU time of the competing-risks and multi-state estimators on 100,000 subjects."""

import time

import numpy as np
import pandas as pd

import survform as sf


def timed(name, function):
    seconds = []
    for _ in range(3):
        start = time.process_time()
        result = function()
        seconds.append(time.process_time() - start)
    print(f"{name:48}{min(seconds):6.2f} s")
    return result


def main(n=100_000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 10))).add_prefix("x")
    terms = " + ".join(data)
    data["t"], data["k"] = rng.exponential(np.exp(0.3 * data["x0"])), rng.integers(0, 3, n)
    data["g"], data["d"] = rng.integers(0, 3, n), rng.integers(0, 2, n)
    data["end"] = data["t"] + (data["k"] == 1) * rng.uniform(0.01, 1, n)
    rows = sf.illness_death("Surv(t, k == 1)", "Surv(end, d)", data)
    states = "Surv(tstart, tstop, state)"
    fit = timed("crr, 10 covariates", lambda: sf.crr(f"Surv(t, k) ~ {terms}", data))
    timed("  intervals at 5 times", lambda: fit.get_prediction(data[:9], "cif", [1, 2, 3, 4, 5]))
    timed("cuminc and Gray's test, 3 groups", lambda: sf.cuminc("Surv(t, k) ~ g", data))
    timed("Aalen-Johansen, competing risks", lambda: sf.survfit("Surv(t, factor(k)) ~ 1", data))
    timed("Aalen-Johansen, illness-death", lambda: sf.survfit(f"{states} ~ 1", rows, id="id"))
    cox = timed("multi-state coxph", lambda: sf.coxph(f"{states} ~ {terms}", rows, id="id"))
    timed("  one curve with errors", lambda: cox.survfit(data[:1]))


if __name__ == "__main__":
    main()
