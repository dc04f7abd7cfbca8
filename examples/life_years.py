"""From a two-arm trial in colon cancer, followed for nine years, to the life-years gained."""

import numpy as np

import survform as sf

YEAR = 365.25
trial = sf.datasets.load("colon").query("etype == 2 and rx != 'Lev'")
trial = trial.assign(sex=np.where(trial["sex"] == 1, "male", "female"), year=1986)

# Each candidate describes the deaths in excess of those of the general population.
ranking = sf.rank_distributions(
    "Surv(time, status) ~ rx",
    trial,
    dists=["weibull", "lognormal", "loglogistic", "gamma"],
    cure="~ rx",
    ratetable=sf.RateTable(sf.datasets.load("us_rates")),
)
print(ranking)
ranking.plot(xlim=(0, 40 * YEAR), time_unit="days")
ranking.plot("hazard", time_unit="days")

# Life expectancy is the area under the all-cause curve, averaged over the trial's patients.
print("\nLife-years gained, with a 95% confidence interval")
for name, fit in ranking.fits.items():
    curves = fit.adjusted_curves("rx", all_cause=True)
    gain = curves.compare("rmst", 100 * YEAR).iloc[0]
    estimate, lower, upper = gain[["difference", "lower", "upper"]] / YEAR
    print(f"  {name:12}{estimate:5.2f} ({lower:.2f} to {upper:.2f})")
