"""CPU seconds of assess and validate, beside R's riskRegression and rms on the same data.

python -m tests.benchmarks.validation            # R is left out if it is not installed
python -m tests.benchmarks.validation million    # the time and memory of a million rows
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import survform as sf
from tests.benchmarks.data import peak_bytes, sample

TIMES = [100, 200, 400]
SCRIPT = """
suppressMessages({library(survival); library(riskRegression); library(rms)})
data.table::setDTthreads(1)
cpu <- function(job, runs) min(replicate(runs, sum(system.time(job())[1:2])))
old <- read.csv("old.csv"); new <- read.csv("new.csv")
model <- reformulate(paste0("x", 0:9), "Surv(t, d)")
fit <- coxph(model, old, x = TRUE)
score <- function() Score(list(fit), Surv(t, d) ~ 1, new, times = c(100, 200, 400), summary = "ipa")
cat(cpu(score, 3), score()$AUC$score$AUC[3], "")
fit <- cph(model, old, x = TRUE, y = TRUE)
cat(cpu(function() found <<- validate(fit, B = 500), 2), (1 + found["Dxy", "index.corrected"]) / 2)
for (file in c("all.csv", "half.csv")) {
  fit <- cph(reformulate(paste0("x", 0:7), "Surv(t, d)"), read.csv(file), x = TRUE, y = TRUE)
  seconds <- cpu(function() capture.output(found <<- validate(fit, B = 100, bw = TRUE)), 3)
  cat("", seconds, (1 + found["Dxy", "index.corrected"]) / 2)
}
"""


def cpu(job, runs):
    """The least CPU time of some runs, and the answer."""
    times = []
    for _ in range(runs):
        start = time.process_time()
        answer = job()
        times.append(time.process_time() - start)
    return min(times), answer


def for_selection():
    """Two tables of 2,000 rows, in which all or half of 8 covariates matter; and their terms."""
    data, terms = sample(2000, 8)
    rng = np.random.default_rng(1)
    noise = {f"x{k}": rng.normal(size=len(data)) for k in range(2, 6)}
    return {"all": data, "half": data.assign(**noise)}, terms


def validated_with_step(data, terms):
    """The seconds and the corrected concordance."""
    fit = sf.coxph(f"Surv(t, d) ~ {terms}", data)
    seconds, result = cpu(lambda: sf.validate(fit, n_boot=100, select=sf.step, seed=1), 3)
    return seconds, result.to_frame().loc["concordance", "corrected"]


def in_r(tables):
    """The seconds and the answer of each of the four jobs."""
    if not shutil.which("Rscript"):
        return [float("nan")] * 8
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder, f"{name}.csv"))
        Path(folder, "run.R").write_text(SCRIPT)
        return list(map(float, subprocess.check_output(["Rscript", "run.R"], cwd=folder).split()))


def main(million):
    data, terms = sample(2000 + (1_000_000 if million else 20_000), 10)
    old, new = data[:2000], data[2000:]
    fit = sf.coxph(f"Surv(t, d) ~ {terms}", old)

    def scores():
        found = sf.assess(fit, TIMES, new)
        return found.brier, found.auc["auc"].iloc[-1]

    def everything():
        return str(sf.assess(fit, TIMES, new))

    if million:
        for name, job in (("AUC and Brier", scores), ("with calibration", everything)):
            print(f"{name:18}{cpu(job, 1)[0]:6.2f} s{peak_bytes(job) / 1e6:7.0f} MB")
        return
    (quick, (_, area)), whole = cpu(scores, 3), cpu(everything, 3)[0]
    slow, table = cpu(lambda: sf.validate(fit, n_boot=500, seed=1).to_frame(), 2)
    tables, candidates = for_selection()
    every, c_every = validated_with_step(tables["all"], candidates)
    half, c_half = validated_with_step(tables["half"], candidates)
    r_quick, r_area, r_slow, r_concordance, *r_step = in_r({"old": old, "new": new} | tables)
    r_every, r_c_every, r_half, r_c_half = r_step
    print(f"{'':44}{'ours':>7}{'R':>7}{'ratio':>7}  answers")
    for name, ours, theirs, answers in (
        ("assess, 20,000 rows, 3 times", quick, r_quick, (area, r_area)),
        ("  with calibration, which R leaves out", whole, r_quick, ()),
        ("validate, 2,000 x 10, 500 resamples", slow, r_slow, (table.iloc[0, 2], r_concordance)),
        ("  with step, 2,000 x 8, 100 resamples", every, r_every, (c_every, r_c_every)),
        ("  the same, with 4 of the 8 noise", half, r_half, (c_half, r_c_half)),
    ):
        shown = " ".join(f"{answer:.5f}" for answer in answers)
        print(f"{name:44}{ours:7.3f}{theirs:7.3f}{theirs / ours:7.1f}  {shown}")


if __name__ == "__main__":
    main("million" in sys.argv[1:])
