"""CPU seconds of impute beside R's mice and smcfcs, on three incomplete columns.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m tests.benchmarks.impute [rows [m]]

The default is 10,000 rows and 10 imputations, each of 10 cycles. Without Rscript, the peers are
left out. The coefficients are printed too; all four are truly 0.5.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import survform as sf

FORMULA = "Surv(t, d) ~ x + w + g + z"
SCRIPT = """
suppressMessages(library(survival))
given <- commandArgs(TRUE)
data <- read.csv(given[1])
m <- as.integer(given[2])
formula <- "Surv(t, d) ~ x + w + g + z"
if (given[3] == "smcfcs") {
  method <- c("", "", "norm", "norm", "logreg", "")
  seconds <- system.time(capture.output(
    tables <- smcfcs::smcfcs(data, "coxph", formula, method, m = m, numit = 10)$impDatasets))
} else {
  data$g <- factor(data$g)
  data$hazard <- mice::nelsonaalen(data, t, d)
  predictors <- mice::make.predictorMatrix(data)
  predictors[, "t"] <- 0
  seconds <- system.time(tables <- mice::complete(
    mice::mice(data, m, predictorMatrix = predictors, maxit = 10, printFlag = FALSE), "all"))
}
estimates <- sapply(tables, function(table) coef(coxph(as.formula(formula), table)))
cat(seconds[["user.self"]] + seconds[["sys.self"]], rowMeans(estimates))
"""


def sample(n):
    rng = np.random.default_rng(0)
    z = rng.normal(size=n)
    x, w = 0.5 * z + rng.normal(size=(2, n))
    g = 1.0 * (rng.random(n) < special.expit(z))
    event = rng.exponential(np.exp(-0.5 * (x + w + g + z)))
    censor = rng.exponential(1.5, n)
    data = pd.DataFrame({"t": np.minimum(event, censor), "d": 1 * (event <= censor)})
    return data.join(pd.DataFrame({"x": x, "w": w, "g": g}).mask(rng.random((n, 3)) < 0.3)).assign(
        z=z
    )


def ours(data, m, method):
    start = time.process_time()
    tables = sf.impute(FORMULA, data, m, method=method)
    seconds = time.process_time() - start
    return seconds, np.mean([sf.coxph(FORMULA, table).params for table in tables], axis=0)


def in_r(data, m, method):
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "impute.R"), Path(folder, "data.csv")
        script.write_text(SCRIPT)
        data.to_csv(table, index=False)
        command = ["Rscript", script, table, str(m), method]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    seconds, *estimates = map(float, printed.split())
    return seconds, np.array(estimates)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sf.SurvformWarning)  # that chained equations shrink effects
    data = sample(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)
    m = int(sys.argv[2]) if len(sys.argv) > 2 else 10
    for method, peer in (("chained", "mice"), ("smcfcs", "smcfcs")):
        ours(data[:200], 1, method)
        seconds, estimates = ours(data, m, method)
        print(f"{method:10}{seconds:8.2f} s  {estimates.round(3)}")
        if shutil.which("Rscript"):
            theirs, estimates = in_r(data, m, method)
            print(f"R {peer:8}{theirs:8.2f} s  {estimates.round(3)}  ratio {theirs / seconds:.1f}")
