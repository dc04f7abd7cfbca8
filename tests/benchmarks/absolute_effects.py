"""recreg beside mets, and doubly robust risks beside riskRegression, with their answers checked.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m tests.benchmarks.absolute_effects

The times are CPU seconds, from the formula to the standard errors. Without Rscript, only
survform's are given.
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf
from tests.benchmarks.data import peak_bytes, sample, timed

X = "x0 + x1 + x2 + x3"
TIMES = [90, 180, 365]

R_SCRIPT = """suppressMessages({{library(survival); library(prodlim); library({package})}})
d <- read.csv("{path}")
seconds <- sum(system.time({{ {job} }})[1:2])
cat(format(c(seconds, answer), digits = 15))"""
R_RECREG = f"""
fit <- recreg(Event(start, stop, status) ~ arm + {X} + cluster(id), d, cause = 1, death.code = 2)
answer <- c(coef(fit), fit$se.coef)"""
R_RISKS = f"""
d$arm <- factor(d$arm)
fit <- ate(OUTCOME, glm(arm ~ {X}, binomial, d), coxph(Surv(t, d == 0) ~ arm + {X}, d, x = TRUE),
  data = d, times = c(90, 180, 365), cause = 1, estimator = "AIPTW", verbose = FALSE)
answer <- c(fit$diffRisk$estimate, fit$diffRisk$se)"""


def spells(subjects):
    """Each subject's follow-up, cut into five rows at random times. An event is a death."""
    people = sample(subjects, 4)[0].rename_axis("id").reset_index()
    cuts = np.cumsum(np.random.default_rng(1).uniform(0.2, 1, (subjects, 5)), axis=1)
    stop = (people["t"].to_numpy()[:, None] + 1) * cuts / cuts[:, -1:]
    status = np.column_stack([np.ones((subjects, 4), int), 2 * people["d"]])
    start = np.column_stack([np.zeros(subjects), stop[:, :-1]])
    rows = people.loc[people.index.repeat(5)].reset_index(drop=True)
    return rows.assign(start=start.ravel(), stop=stop.ravel(), status=status.ravel())


def recreg(rows):
    formula = f"Surv(start, stop, status == 1) ~ arm + {X}"
    fit = sf.recreg(formula, rows, id="id", terminal="status == 2")
    return np.append(fit.params, fit.bse)


def risks(response, **cause):
    def job(data):
        fit = sf.coxph(f"{response} ~ arm + {X}", data)
        curves = fit.adjusted_curves("arm", propensity=f"arm ~ {X}", censoring=f"~ arm + {X}")
        table = curves.compare("risk", TIMES, **cause)
        return np.append(table["difference"], table["std_err"])

    return job


def in_r(package, job, data: pd.DataFrame):
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "data.csv"), Path(folder, "job.R")
        data.to_csv(path, index=False)
        script.write_text(R_SCRIPT.format(package=package, path=path, job=job))
        seconds, *answer = map(float, subprocess.check_output(["Rscript", script]).split())
    return seconds, np.array(answer)


def run(name, job, data, package=None, in_package=None):
    job(data[:500])  # the first call also loads the modules
    seconds, answer = timed(lambda: job(data), 1, time.process_time)
    print(f"{name}: {seconds:.3g} s, {peak_bytes(lambda: job(data)) / 1e6:.0f} MB", flush=True)
    if package and shutil.which("Rscript"):
        theirs, expected = in_r(package, in_package, data)
        gap = np.abs(expected - answer).max()
        print(f"  {package}: {theirs:.3g} s, {theirs / seconds:.1f} times; within {gap:.0e}")
        np.testing.assert_allclose(answer, expected, atol=2e-3)


if __name__ == "__main__":
    run("recreg, 20,000 subjects in 100,000 rows", recreg, spells(20_000), "mets", R_RECREG)
    survival, competing = risks("Surv(t, d)"), risks("Surv(t, factor(cause))", cause=1)
    cox = R_RISKS.replace("OUTCOME", f"coxph(Surv(t, d) ~ arm + {X}, d, x = TRUE)")
    causes = R_RISKS.replace("OUTCOME", f"CSC(Hist(t, cause) ~ arm + {X}, d)")
    small, large = sample(1000, 4)[0], sample(100_000, 4)[0]
    run("doubly robust risks, 1,000 patients", survival, small, "riskRegression", cox)
    run("a competing cause, 300 patients", competing, small[:300], "riskRegression", causes)
    run("doubly robust risks, 100,000 patients", survival, large)
