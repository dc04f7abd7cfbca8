"""Cumulative incidences and state probabilities, pooled over imputations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.result import make_summary
from survform.core.state_plots import StateResult
from survform.errors import DataError, OptionError
from survform.inference.intervals import closing_limits
from survform.inference.rubin import pooled_prediction
from survform.report.table import Table
from survform.tools.pooled_curves import stacked
from survform.tools.profile_labels import anonymous_pool

if TYPE_CHECKING:
    from survform.report.summary import Summary


class PooledStates(StateResult):
    """Incidences or state probabilities pooled by Rubin's rules.

    They are pooled as they are, so that they still add to one, with limits on the log(-log) scale.
    The numbers at risk are means over the imputations. The summary shows each curve at the last
    time at which all the imputations know it.

    Attributes
    ----------
    curves : list
        The curves of each imputation.
    """

    conf_type = "log-log"

    def __init__(self, curves: Sequence[Any]) -> None:
        self.curves, first = list(curves), curves[0]
        tables = [each.to_frame() for each in curves]
        self._kind = tables[0].columns[1]
        labels = [
            (type(c), c.groups, list(t[self._kind].unique()))
            for c, t in zip(curves, tables, strict=True)
            if self._kind in t
        ]
        if labels != labels[:1] * len(curves):
            raise DataError(
                "The curves differ in their kind, groups or states. Make all with one call, and "
                "merge any group that some imputation lacks."
            )
        self.groups, self._names, self.alpha = first.groups, labels[0][2], first.alpha
        self._interval_df = min(each._interval_df for each in curves)
        self._times = np.unique(np.concatenate([table["time"] for table in tables]))
        self.notes = list(dict.fromkeys(note for each in curves for note in each.notes))

    def as_saved(self, rows: bool) -> Any:
        return self if rows else anonymous_pool(self)

    @property
    def _state_names(self) -> list[str]:
        return self._names

    def at(self, times: Any, *, state: Any = None, cause: Any = None) -> pd.DataFrame:
        """The curves at chosen times.

        Parameters
        ----------
        state, cause : str or list of str, optional
            The states to give; by default all.

        Returns
        -------
        DataFrame
            For each `group`, `cause` and `time`, the `incidence`, its `std_err`, and the limits
            `lower` and `upper`; NaN where any imputation's curve has ended. Multi-state curves
            have `state` and `probability` in place of `cause` and `incidence`.

        Examples
        --------
        >>> import survform as sf
        >>> tables = sf.impute("Surv(futime, death) ~ hgb", sf.datasets.load("mgus2"), m=2)
        >>> pooled = sf.pool([sf.cuminc("Surv(etime, cause) ~ I(hgb < 12)", t) for t in tables])
        >>> pooled.at(120, cause=2)["incidence"].round(1).tolist()
        [0.5, 0.7]
        """
        tables = [each.at(times) for each in self.curves]
        name = "incidence" if "incidence" in tables[0] else "probability"
        table = self._pooled(tables, name, ["time"])
        estimate, std_err = table[[name, "std_err"]].to_numpy().T
        lower, upper = closing_limits(
            estimate, std_err, self.alpha, self.conf_type, self._interval_df
        )
        return self._only(table.assign(lower=lower, upper=upper), state, cause)

    def _pooled(self, tables: list[pd.DataFrame], name: str, keys: list[str]) -> pd.DataFrame:
        values, errors = stacked(tables, name), stacked(tables, "std_err")
        pooled = pooled_prediction("identity", values, errors, self.alpha, self._interval_df)
        return tables[0][["group", self._kind, *keys]].assign(**pooled.named(name))

    def to_frame(self) -> pd.DataFrame:
        """The whole curves, at each time at which those of some imputation step.

        Returns
        -------
        DataFrame
            The columns of `at`.

        Examples
        --------
        >>> import survform as sf
        >>> tables = sf.impute("Surv(futime, death) ~ hgb", sf.datasets.load("mgus2"), m=2)
        >>> pooled = sf.pool([sf.cuminc("Surv(etime, cause) ~ I(hgb < 12)", t) for t in tables])
        >>> pooled.to_frame().columns.tolist()
        ['group', 'cause', 'time', 'incidence', 'std_err', 'lower', 'upper']
        """
        return self.at(self._times).dropna(subset="std_err").reset_index(drop=True)

    def counted(self, what: str, times: Any) -> pd.DataFrame:
        tables = [each.counted(what, times) for each in self.curves]
        return sum(tables[1:], tables[0]) / len(tables)

    def at_risk(self, times: Any) -> pd.DataFrame:
        return self.counted("n_risk", times)

    def _areas(self, name: str, tau: float) -> pd.DataFrame:
        if not hasattr(self.curves[0], name):
            other = "rmst" if name == "time_lost" else "time_lost"
            raise OptionError(f"The areas under these curves are called {other}(). Use that.")
        return self._pooled([getattr(each, name)(tau) for each in self.curves], name, [])

    def time_lost(self, tau: float) -> pd.DataFrame:
        """For incidences, the mean time lost to each cause: the area under its curve.

        Parameters
        ----------
        tau : float
            The horizon.

        Returns
        -------
        DataFrame
            For each `group` and `cause`, the `time_lost`, its `std_err`, and the limits `lower`
            and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> tables = sf.impute("Surv(futime, death) ~ hgb", sf.datasets.load("mgus2"), m=2)
        >>> pooled = sf.pool([sf.cuminc("Surv(etime, cause) ~ I(hgb < 12)", t) for t in tables])
        >>> pooled.time_lost(120).columns.tolist()
        ['group', 'cause', 'time_lost', 'std_err', 'lower', 'upper']
        """
        return self._areas("time_lost", tau)

    def rmst(self, tau: float) -> pd.DataFrame:
        """For state probabilities, the mean time spent in each state: the area under its curve.

        Parameters
        ----------
        tau : float
            The horizon.

        Returns
        -------
        DataFrame
            For each `group` and `state`, the `rmst`, its `std_err`, and the limits `lower` and
            `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> tables = sf.impute("Surv(futime, death) ~ hgb", sf.datasets.load("mgus2"), m=2)
        >>> formula = "Surv(etime, factor(cause)) ~ I(hgb < 12)"
        >>> pooled = sf.pool([sf.survfit(formula, table) for table in tables])
        >>> pooled.rmst(120).groupby("group")["rmst"].sum().round().tolist()
        [120.0, 120.0]
        """
        return self._areas("rmst", tau)

    def summary(self) -> Summary:
        last = self.to_frame().drop_duplicates(["group", self._kind], keep="last")
        facts = [("Imputations", str(len(self.curves))), ("Intervals", self.conf_type)]
        tables = [Table.of_facts(facts), Table.of_frame(last, index=False, most=200)]
        title = "Cumulative incidence" if "incidence" in last else "State probabilities"
        return make_summary(f"{title}, pooled", tables, self.notes)
