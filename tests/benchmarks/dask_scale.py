"""A Cox analysis of Parquet data that is larger than the memory of a two-worker cluster.

    python tests/benchmarks/dask_scale.py [rows]

The fit is followed by its diagnostics, its table and its adjusted curves. It is then fitted again,
and a worker is restarted midway and loses all that it held.
The data and the workers' spilled memory need about three times the data's size on disk.
"""

import os
import resource
import sys
import tempfile
import threading
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import survform as sf

ROWS, PER_FILE, COVARIATES, LIMIT = 10_000_000, 160_000, 20, 1_000_000_000
EFFECTS = np.linspace(-0.3, 0.3, COVARIATES)
FORMULA = "Surv(time, status) ~ ."


def write(number, folder):
    """Weibull times in whole days, about a third of them censored."""
    rng = np.random.default_rng(number)
    x = rng.normal(size=(COVARIATES, PER_FILE))
    event = 1000 * (rng.exponential(size=PER_FILE) * np.exp(-EFFECTS @ x)) ** (1 / 1.5)
    end = rng.exponential(2400, PER_FILE)
    table = {"time": np.ceil(np.minimum(event, end)), "status": 1 * (event <= end)}
    table |= {f"x{k + 1}": column for k, column in enumerate(x)}
    path = folder / f"{number:05}.parquet"
    pd.DataFrame(table).to_parquet(path, compression=None, use_dictionary=False)


def sent(client):
    counts = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
    return sum(counts.values())


def worked(client):
    return sum(client.run(time.process_time).values())


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def timed_fit(folder):
    start = time.perf_counter()
    fit = sf.coxph(FORMULA, dd.read_parquet(folder), progress=True)
    return fit, time.perf_counter() - start


def restart_midway(client, restarts):
    """Restart a worker as soon as the third evaluation of the likelihood is under way."""

    def evaluations(dask_scheduler):
        return {name for name in dask_scheduler.task_groups if name.startswith("local_terms")}

    seen = set()
    while len(seen) < 3:
        seen |= client.run_on_scheduler(evaluations)
        time.sleep(0.5)
    worker, held = max(client.has_what().items(), key=lambda item: len(item[1]))
    client.restart_workers([worker])
    restarts.append(len(held))


def workflow(client, fit):
    """Time each step from the fit to the table, and print a figure whose true value is known."""
    steps = {
        "cox_zph, global p (uniform)": lambda: sf.cox_zph(fit).pvalue,
        "martingale residuals, mean (0)": lambda: fit.residuals().mean().compute(),
        "dfbetas, sum of squares (1)": lambda: (
            (fit.residuals("dfbetas")["x1"] ** 2).sum().compute()
        ),
        "linear predictors, mean (0)": lambda: fit.predict().mean().compute(),
        "contrast of quartiles (-0.405)": lambda: fit.contrast("x1").to_frame()["difference"][0],
        "regression table, rows (20)": lambda: len(
            sf.regression_table(fit, counts=True).to_frame()
        ),
        "adjusted curves, ratio at day 1 (0.74)": lambda: hazard_ratio_of_curves(fit),
    }
    for name, step in steps.items():
        work = worked(client)
        value = step()
        seconds = worked(client) - work
        memory = peak_memory() / 1e6
        print(
            f"{name}: {value:.3f}, {seconds:.0f} s of worker CPU, driver {memory:.0f} MB",
            flush=True,
        )


def hazard_ratio_of_curves(fit):
    """Before anyone has failed, the ratio of standardised risks is the hazard ratio."""
    risk = 1 - fit.adjusted_curves("x1", values=[0, 1]).at(1)["survival"].to_numpy()
    return risk[1] / risk[0]


def measure(client, folder, files):
    client.gather(client.map(write, range(files), folder=folder))
    size = sum(path.stat().st_size for path in folder.iterdir())
    sf.coxph(FORMULA, dd.read_parquet(folder / "00000.parquet"))  # so that all is imported
    before, traffic, work = peak_memory(), sent(client), worked(client)
    fit, seconds = timed_fit(folder)
    estimates, steps = fit.summary_frame(), fit._maximum.iterations
    lines = [
        f"{fit.nobs:,} rows by {COVARIATES} covariates, {size / 1e9:.2f} GB of Parquet",
        f"that is {size / LIMIT:.1f} times a worker's limit of {LIMIT / 1e6:.0f} MB",
        f"fit: {seconds:.0f} s, {worked(client) - work:.0f} s of worker CPU, {steps} Newton steps",
        f"sent between workers: {(sent(client) - traffic) / 1e9:.2f} GB",
        f"driver, scheduler: {before / 1e6:.0f} MB before, {peak_memory() / 1e6:.0f} MB after",
        f"largest error: {np.abs(fit.params - EFFECTS).div(fit.bse).max():.1f} standard errors",
    ]
    print(*lines, sep="\n", flush=True)
    workflow(client, fit)
    del fit
    restarts = []
    restarter = threading.Thread(target=restart_midway, args=(client, restarts), daemon=True)
    restarter.start()
    again, seconds = timed_fit(folder)
    restarter.join(30)
    change = np.abs(again.summary_frame() / estimates - 1)[["estimate", "std_err"]].max(axis=None)
    print(f"with a restart that lost {restarts[0]} results: {seconds:.0f} s")
    print(f"largest relative change in an estimate or error: {change:.1e}")
    assert change < 1e-8


def main(rows=ROWS):
    os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"  # Arrow's own pool is slow to give back
    # Dask's default has the allocator map each temporary array afresh, which is slow.
    allocator = {"MALLOC_TRIM_THRESHOLD_": 2**25, "MALLOC_MMAP_THRESHOLD_": 2**22}
    dask.config.set({f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in allocator.items()})
    # The libraries alone take a third of so small a limit, and a worker that paused for
    # memory that it cannot spill would never resume.
    memory = {"target": 0.25, "spill": 0.8, "pause": False}
    dask.config.set({f"distributed.worker.memory.{k}": v for k, v in memory.items()})
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch) / "data").mkdir()
        settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": scratch}
        with (
            LocalCluster(
                n_workers=2, threads_per_worker=1, memory_limit=LIMIT, **settings
            ) as cluster,
            Client(cluster) as client,
        ):
            measure(client, folder, max(rows // PER_FILE, 2))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
