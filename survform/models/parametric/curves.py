"""Survival curves of a parametric fit. They are smooth, and exact at any time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform import limits
from survform.core.curve_plots import SurvivalPlots
from survform.core.result import Result, make_summary
from survform.data.arguments import read_probs, read_time, read_times
from survform.errors import OptionError, check_alpha, check_choice
from survform.inference.delta import Prediction
from survform.inference.intervals import CONF_TYPES, probability_limits
from survform.inference.tails import critical_value, normal_pvalue
from survform.models.parametric import jets
from survform.models.parametric.likelihood import Block
from survform.models.parametric.prediction import FittedLaw
from survform.numerics import Array, ratio
from survform.report.table import Table, confidence

if TYPE_CHECKING:
    from survform.report.summary import Summary


class ParametricCurves(SurvivalPlots, Result):
    """A fitted curve for each of `groups`. Every table is long, and ordered by `group`."""

    _stepped = False

    def __init__(
        self,
        law: FittedLaw,
        rows: Block,
        missing: Array,
        groups: list[str],
        span: tuple[float, float],
        conf_type: str,
        alpha: float,
        facts: Sequence[tuple[str, str]],
        notes: Sequence[str],
    ) -> None:
        self._law, self._rows = law, (rows.matrices, rows.offset, rows.strata)
        self._missing, self.groups, self._span = missing, groups, span
        self.conf_type = check_choice("conf_type", conf_type, CONF_TYPES)
        self.alpha, self._facts, self.notes = check_alpha(alpha), list(facts), list(notes)

    def _predict(self, kind: str, grid: Array) -> Any:
        limits.check_result_size(len(self.groups), len(grid), "The table", "Ask for fewer.")
        return self._law.predict(Block(*self._rows), kind, grid, self.alpha)

    def _frame(self, width: int, keys: dict[str, Array], **columns: Any) -> pd.DataFrame:
        """From the `keys` that groups share, and (groups, width) arrays."""
        table = {"group": pd.array(self.groups, dtype="str").repeat(width)}
        table |= {name: np.tile(values, len(self.groups)) for name, values in keys.items()}
        for name, values in columns.items():
            table[name] = np.where(self._missing[:, None], np.nan, values).ravel()
        return pd.DataFrame(table)

    def _table(self, name: str, found: Any, **keys: Array) -> pd.DataFrame:
        columns = {name: found.estimate} | {
            k: vars(found)[k] for k in ("std_err", "lower", "upper")
        }
        return self._frame(found.estimate.shape[1], keys, **columns)

    def at(self, times: Any) -> pd.DataFrame:
        """`time survival std_err lower upper cumhaz cumhaz_se`. Late times are extrapolated."""
        times = read_times(times)
        found, cumhaz = self._predict("survival", times), self._predict("cumhaz", times)
        if self.conf_type != "log-log":
            z = critical_value(self.alpha)
            ends = probability_limits(found.estimate, found.std_err, z, self.conf_type)
            found = Prediction(found.estimate, found.std_err, *ends)
        extra = self._frame(len(times), {}, cumhaz=cumhaz.estimate, cumhaz_se=cumhaz.std_err)
        return self._table("survival", found, time=times).join(extra.drop(columns="group"))

    def to_frame(self) -> pd.DataFrame:
        """The table of `at`, on an even grid of 201 times that spans the follow-up."""
        return self.at(np.linspace(*self._span, 201))

    def cumhaz(self, times: Any) -> pd.DataFrame:
        """`time cumhaz std_err lower upper`."""
        return self._table("cumhaz", self._predict("cumhaz", t := read_times(times)), time=t)

    def hazard(self, times: Any) -> pd.DataFrame:
        """`time hazard std_err lower upper`."""
        return self._table("hazard", self._predict("hazard", t := read_times(times)), time=t)

    def quantile(self, probs: Any = (0.25, 0.5, 0.75)) -> pd.DataFrame:
        """`prob quantile lower upper`: inf where so many never fail that it is not reached."""
        probs = read_probs(probs)
        table = self._table("quantile", self._predict("quantile", probs), prob=probs)
        return table.drop(columns="std_err")

    def median(self) -> pd.DataFrame:
        """The quantile at one half."""
        return self.quantile(0.5)

    def rmst(self, tau: float) -> pd.DataFrame:
        """`rmst std_err lower upper`: the area under each curve from 0 to `tau`."""
        return self._table("rmst", self._predict("rmst", np.array([read_time(tau, "tau")])))

    def mean_residual_life(self, times: Any, tau: float) -> pd.DataFrame:
        """`time mrl std_err lower upper`: the mean time left before `tau`, if alive at `time`."""
        times, tau, law, n = read_times(times), read_time(tau, "tau"), self._law, len(self.groups)
        if not ((times >= 0) & (times < tau)).all():
            raise OptionError(f"times must lie from 0 up to, and not at, tau={tau:g}.")
        limits.check_result_size(n, len(times), "The table", "Ask for fewer.")
        designs, p = law.spec.predictors(Block(*self._rows), law.params)
        value, error = np.empty((2, n, len(times)))
        with np.errstate(all="ignore"):
            for k, time in enumerate(times):
                area = jets.log(law.spec.family.area(np.full(n, tau), p, np.full(n, time)))
                value[:, k], error[:, k] = area.value, law.std_err(law.spec.gradient(designs, area))
        return self._table("mrl", Prediction.wald(value, error, self.alpha).exp(), time=times)

    def compare(self, measure: str, time: float) -> pd.DataFrame:
        """Each group against the first, in "survival", "rmst" or "cumhaz" at `time`.

        The columns are `difference std_err lower upper pvalue ratio ratio_lower ratio_upper`.
        The errors allow for the parameters that the curves share.
        """
        check_choice("measure", measure, ("survival", "rmst", "cumhaz"))
        time, law = read_time(time, "time"), self._law
        if len(self.groups) < 2 or time <= (0 if measure == "rmst" else law.spec.family.origin):
            raise OptionError("compare needs two or more curves, and a time above zero.")
        with np.errstate(all="ignore"):
            logged, slope = law.linked(Block(*self._rows), measure, np.full(len(self.groups), time))
            logged = np.where(self._missing, np.nan, logged)
            if measure == "survival":
                logged, slope = -np.exp(logged), -np.exp(logged)[:, None] * slope
            gap, share = (
                Prediction.wald(v[1:] - v[0], law.std_err(g[1:] - g[0]), self.alpha)
                for v, g in ((np.exp(logged), np.exp(logged)[:, None] * slope), (logged, slope))
            )
        table = {"group": pd.array(self.groups[1:], dtype="str"), "difference": gap.estimate}
        table |= {"std_err": gap.std_err, "lower": gap.lower, "upper": gap.upper}
        table["pvalue"] = normal_pvalue(ratio(gap.estimate, gap.std_err, np.nan))
        share = share.exp()
        table |= {"ratio": share.estimate, "ratio_lower": share.lower, "ratio_upper": share.upper}
        return pd.DataFrame(table)

    def summary(self) -> Summary:
        """Each curve's median."""
        level = confidence(self.alpha)
        table = self.median()[["quantile", "lower", "upper"]].set_axis(self.groups)
        table.columns = ["median", f"lower {level}", f"upper {level}"]
        tables = [Table.of_facts(self._facts), Table.of_frame(table, most=200)]
        return make_summary(f"{self._law.spec.family.title} survival curves", tables, self.notes)
