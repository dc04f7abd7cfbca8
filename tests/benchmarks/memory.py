"""Peak memory beyond the caller's data, as a multiple of the design matrix.

    python -m tests.benchmarks.memory

There are a million rows with distinct times, and clusters have four rows.
"""

from functools import partial

import survform as sf
from tests.benchmarks.data import peak_bytes, sample

ROWS = 1_000_000
JOBS = {
    "Cox": lambda x, data: sf.coxph(f"Surv(t, d) ~ {x}", data),
    "Cox, with the summary": lambda x, data: str(sf.coxph(f"Surv(t, d) ~ {x}", data)),
    "Cox, robust errors": lambda x, data: sf.coxph(f"Surv(t, d) ~ {x}", data, robust=True),
    "Cox, start-stop rows": lambda x, data: sf.coxph(f"Surv(start, t, d) ~ {x}", data),
    "the same, in clusters": lambda x, data: sf.coxph(
        f"Surv(start, t, d) ~ {x}", data, cluster="family"
    ),
    "Fine-Gray": lambda x, data: sf.crr(f"Surv(t, cause) ~ {x}", data),
    "Weibull": lambda x, data: sf.survreg(f"Surv(t, d) ~ {x}", data),
}

if __name__ == "__main__":
    for width in (10, 20):
        data, terms = sample(ROWS, width)
        data = data.assign(start=data["t"] * (data.index % 3) / 4, family=data.index // 4)
        print(f"{width} covariates")
        for name, job in JOBS.items():
            job(terms, data[:1000])  # for the imports
            designs = peak_bytes(partial(job, terms, data)) / (8 * ROWS * width)
            print(f"  {name:30}{designs:5.2f}", flush=True)
