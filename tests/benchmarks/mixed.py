"""Random effects beside R's coxme, and on a million rows. Times are CPU seconds.

python -m tests.benchmarks.mixed [small | large]     # R with coxme is used if it is installed
"""

import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf

R_SCRIPT = """if (!suppressMessages(require(coxme, quietly = TRUE))) quit()
data <- read.csv("{path}")
used <- system.time(fit <- coxme({formula}, data))
cat(format(c(sum(used[1:2]), fixef(fit), sqrt(diag(vcov(fit))), VarCorr(fit)[[1]]), digits = 12))"""
FIXED = "Surv(t, d) ~ x1 + x2 + trt"


def grouped(n, groups):
    """Ten groups to a site, and 100 raters who cross them. A third of the rows are censored."""
    rng = np.random.default_rng(0)
    g, rater, trt = (rng.integers(size, size=n) for size in (groups, 100, 2))
    x1, x2 = rng.normal(size=(2, n))
    effects = rng.normal(0, [[0.5], [0.3], [0.3], [0.3]], (4, groups))
    eta = 0.4 * x1 - 0.2 * x2 + effects[0, g] + effects[1, g // 10] + effects[2, rater]
    event, end = (
        rng.exponential(np.exp(-eta - trt * (effects[3, g] - 0.3))),
        rng.exponential(2.5, n),
    )
    columns = {"x1": x1, "x2": x2, "trt": trt, "g": g, "site": g // 10, "rater": rater}
    return pd.DataFrame(columns | {"t": np.minimum(event, end), "d": (event <= end) * 1})


def cpu(job):
    start = time.process_time()
    answer = job()
    return time.process_time() - start, answer


def beside_r(data):
    formula = f"{FIXED} + (1 | g)"
    sf.coxme(formula, data[:500])  # the imports
    seconds, fit = cpu(lambda: sf.coxme(formula, data))
    more, table = cpu(lambda: fit.variances)
    print(f"20,000 rows, 2,000 groups: {seconds:.2f} s, and {more:.2f} s for the profile limits")
    if not shutil.which("Rscript"):
        return
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"))
        (script := Path(folder, "job.R")).write_text(R_SCRIPT.format(path=path, formula=formula))
        found = np.array(subprocess.check_output(["Rscript", script]).split(), float)
    if len(found):
        ours = np.concatenate([fit.params, fit.bse, table["variance"]])
        np.testing.assert_allclose(ours, found[1:], rtol=0.01)
        gap = np.abs(ours / found[1:] - 1).max()
        print(f"  R's coxme: {found[0]:.1f} s, {found[0] / seconds:.1f} times; within {gap:.2%}")


def small():
    beside_r(data := grouped(20_000, 2_000))
    for terms in ("(1 | site/g)", "(1 | g) + (1 | rater)", "(1 + trt | g)"):
        seconds, fit = cpu(lambda terms=terms: sf.coxme(f"{FIXED} + {terms}", data))
        assert fit.converged
        print(f"  {terms}: {seconds:.2f} s", flush=True)


def large():
    data = grouped(1_000_000, 100_000)
    seconds, fit = cpu(lambda: sf.coxme(f"{FIXED} + (1 | g)", data))
    more, _ = cpu(lambda: (str(fit), fit.random_effects))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    assert fit.converged
    print(f"1,000,000 rows, 100,000 groups: {seconds:.0f} s, and {more:.0f} s for the summary and")
    print(f"  the effects; the whole process peaked at {peak:.2f} GB")


if __name__ == "__main__":
    for job in (small, large):
        if "".join(sys.argv[1:]) in job.__name__:
            job()
