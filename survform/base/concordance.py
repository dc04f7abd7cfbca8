"""The result of counting concordant pairs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.result import Result
from survform.inference.sampling.variance import Sampling
from survform.report.summary import Summary
from survform.report.table import Table, format_number
from survform.risksets.pairs import PairCounts


class Concordance(Result):
    """The C-index: the proportion of comparable pairs in which the higher risk fails first.

    Attributes
    ----------
    estimate, std_err : float
        The concordance, and its standard error by the infinitesimal jackknife.
    concordant, discordant, tied_risk : float
        The weighted numbers of pairs. Those that are tied in risk count one half.
    """

    def __init__(
        self, counts: PairCounts, sampling: Sampling, facts: Sequence[tuple[str, str]] = ()
    ) -> None:
        self.estimate = counts.estimate
        self.std_err = float(np.sqrt(sampling.variance(counts.influence[:, None])[0, 0]))
        self.concordant = counts.concordant
        self.discordant = counts.discordant
        self.tied_risk = counts.tied_risk
        self._facts = list(facts)

    @property
    def text(self) -> str:
        """The estimate and its standard error, as a summary prints them."""
        return f"{format_number(self.estimate)} (se {format_number(self.std_err, 3)})"

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The C-index and its pairs, as numbers.

        Returns
        -------
        DataFrame
            One row: `estimate std_err concordant discordant tied_risk`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.concordance().to_frame()["estimate"].round(3).tolist()
        [0.603]
        """
        row = {
            "estimate": self.estimate,
            "std_err": self.std_err,
            "concordant": self.concordant,
            "discordant": self.discordant,
            "tied_risk": self.tied_risk,
        }
        return pd.DataFrame([row], index=["concordance"])

    @with_advice
    def summary(self) -> Summary:
        pairs = {"Concordant pairs": self.concordant, "Discordant pairs": self.discordant}
        pairs["Tied in risk"] = self.tied_risk
        counts = [(name, f"{count:,.2f}".removesuffix(".00")) for name, count in pairs.items()]
        facts = [*self._facts, ("Concordance", self.text), *counts]
        return Summary("Concordance", [Table.of_facts(facts)])
