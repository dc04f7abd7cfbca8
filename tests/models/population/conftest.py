import numpy as np
import pandas as pd
import pytest

import survform as sf


@pytest.fixture(scope="session")
def us():
    return sf.RateTable(sf.datasets.load("us_rates"))


@pytest.fixture
def cohort():
    """MGUS patients, with invented birthdays and days of entry. As in tests/r/population.R."""
    d = sf.datasets.load("mgus2")[:400]
    new_year = pd.to_datetime(d["dxyr"].astype(str), format="%Y")
    return d.assign(
        days=30 * d["futime"] + d["id"] % 7,
        years=d["age"] + d["id"] % 10 / 10,
        entered=new_year + pd.to_timedelta(37 * d["id"] % 365, unit="D"),
        gender=np.where(d["sex"] == "M", "male", "female"),
        w=1 + d["id"] % 3,
    )


@pytest.fixture
def rates(us):
    return {"ratetable": us, "rmap": {"age": "years", "year": "entered", "sex": "gender"}}
