"""The simulated study on which every identity is checked."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

PATIENTS = 120
SITES = 15
TIMES = np.array([3.0, 5.0])
HORIZON = 5.0


def cohort():
    """Patients with Weibull times, since a constant hazard would not identify `ahreg`."""
    rng = np.random.default_rng(3)
    x = rng.normal(size=PATIENTS).round(3)
    treated = rng.integers(2, size=PATIENTS)
    event = 7 * rng.weibull(1.6, PATIENTS) * np.exp(-0.25 * x - 0.3 * treated)
    end = rng.uniform(3, 16, PATIENTS)
    t = np.minimum(event, end).round(2) + 0.013  # some ties, and none at TIMES
    d = (event <= end).astype(int)
    visit = np.floor(t / 2) * 2 + 1  # TIMES are visits: between them a curve is not identified
    columns = {
        "x": x,
        "arm": pd.Categorical.from_codes(treated, ["control", "treated"]),
        "t": t,
        "d": d,
        "cause": d * rng.integers(1, 3, PATIENTS),
        "low": visit,
        "high": np.where(d, visit + 2, np.inf),
        "period": np.ceil(t),
        "entry": t * rng.uniform(0, 0.3, PATIENTS),
        "site": np.arange(PATIENTS) % SITES,
        "id": np.arange(PATIENTS),
        "w": rng.uniform(0.5, 2, PATIENTS),
        "k": rng.integers(1, 4, PATIENTS),
        "age": rng.uniform(50, 80, PATIENTS),
    }
    data = pd.DataFrame(columns)
    data["region"] = np.where(data["site"] < 7, "north", "south")
    return data


DATA = cohort()


@dataclass(frozen=True, eq=False)
class Study:
    """The data as one analyst has coded them.

    `unit` multiplies every time, `new` holds the patients to predict for, `options` go to the
    model's function, and `start` names the column at which each row begins.
    """

    data: pd.DataFrame
    new: pd.DataFrame = field(default_factory=lambda: DATA[:2])
    unit: float = 1.0
    options: dict = field(default_factory=dict)
    start: str = ""

    @property
    def times(self):
        return TIMES * self.unit

    @property
    def horizon(self):
        return HORIZON * self.unit


ORIGINAL = Study(DATA)
