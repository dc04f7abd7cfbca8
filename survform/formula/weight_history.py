"""The distribution over follow-up of estimated weights that change with time.

Stabilised weights should average about 1 among those at risk at every time. A mean that drifts, or
a few very large weights, is a sign of a wrong model or of poor positivity (Cole and Hernan 2008).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survform.data.response import Surv
from survform.errors import warn
from survform.numerics import Array
from survform.numerics.weighted import effective_size

PROBABILITIES = (0.0, 0.05, 0.25, 0.5, 0.75, 0.95, 1.0)
"""The quantiles that are kept at each time."""
_TIMES = 40
"""The weights are summarised at this many times. Each takes one pass over the rows."""

# Rules of thumb for the warning of extreme weights.
_LEAST_WORTH = 0.2
"""Weights are extreme if they leave a risk set with an effective size of this share or less."""
_LARGE_RISK_SET = 0.1
"""Only risk sets of this share of the largest are judged, since the last few matter little."""


@dataclass(frozen=True)
class WeightHistory:
    """At each `time`, the number at risk and their weights' mean, quantiles and effective size.

    `overall` is the mean, the least and the greatest of the weights with which the rows end.
    """

    time: Array
    n_risk: Array
    mean: Array
    quantiles: Array
    effective_size: Array
    overall: tuple[float, float, float]

    @classmethod
    def of(
        cls, response: Surv, rows: Array, at: Callable[[Array | float, Array], Array]
    ) -> WeightHistory:
        """From the `response` of some `rows`, and their weights as `Weighed.at` gives them."""
        stop = response.time
        start = np.zeros(len(stop)) if response.entry is None else response.entry
        first = min(start.min(), stop.min())
        middles = first + (stop.max() - first) * (np.arange(_TIMES) + 0.5) / _TIMES
        lines = []
        for time in middles:
            weights = at(time, rows[(start < time) & (time <= stop)])
            if len(weights):
                quantiles = np.quantile(weights, PROBABILITIES)
                lines.append(
                    [time, len(weights), weights.mean(), effective_size(weights), *quantiles]
                )
        table = np.reshape(lines, (-1, 4 + len(PROBABILITIES)))
        times, n_risk, mean, worth = table[:, :4].T
        last = at(stop, rows)
        overall = float(last.mean()), float(last.min()), float(last.max())
        return cls(times, n_risk, mean, table[:, 4:], worth, overall)

    def facts(self, by_design: bool, clustered: bool) -> tuple[tuple[str, str], ...]:
        """The summary's lines. The variance is a survey's if `by_design`, and else a sandwich."""
        mean, least, greatest = self.overall
        variance = "robust by cluster" if clustered else "robust by subject"
        if by_design:
            variance = "by the survey's design"
        return (
            ("Estimated weights", f"mean {mean:.3f}, range {least:.3g} to {greatest:.3g}"),
            ("Standard errors", f"{variance}, taking the weights as known"),
        )

    def extremes(self) -> str | None:
        """Words for the worst large risk set, if a few subjects carry most of its weight."""
        large = self.n_risk >= _LARGE_RISK_SET * self.n_risk.max(initial=0)
        share = np.where(large, self.effective_size / self.n_risk, 1.0)
        if share.min(initial=1.0) > _LEAST_WORTH:
            return None
        worst = share.argmin()
        return (
            f"at time {self.time[worst]:.3g} the largest is {self.quantiles[worst, -1]:.3g}, and "
            f"the {self.n_risk[worst]:,.0f} at risk are worth {self.effective_size[worst]:,.0f} "
            "once weighted (the effective sample size). Estimates may be biased, and standard "
            "errors too small."
        )

    def warn_if_extreme(self) -> None:
        """Warn of any `extremes`, with the advice that suits ``weights=``."""
        extremes = self.extremes()
        if extremes is not None:
            warn(
                f"The weights are extreme: {extremes} See plot_weights(). Stabilise the weights "
                "(with the previous treatment in a Propensity's numerator=), truncate those of "
                "Censoring, or simplify their model."
            )
