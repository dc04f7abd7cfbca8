"""The `plot` method of cumulative incidences and state probabilities."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from survform.core.curve_plots import renamed, wants_intervals
from survform.core.result import Result
from survform.data.arguments import read_times
from survform.errors import OptionError, check_flag, listing
from survform.report.plots import curves as draw
from survform.report.plots import style


class StateResult(Result):
    """A result with a curve for each group and each state or cause."""

    groups: list[str]
    at: Callable[..., pd.DataFrame]
    to_frame: Callable[..., pd.DataFrame]
    _kind = "state"

    @property
    def _plot_origin(self) -> float:
        return 0.0

    def at_risk(self, times: Any) -> pd.DataFrame:
        """The number at risk in any state, with a row for each group and a column for each time.

        With late entry it is, as in R, the number at the next observed time.
        """
        table, times = self.to_frame(), read_times(times)
        if "n_risk" not in table:
            raise OptionError("Predicted curves have no numbers at risk.")
        counts = table.groupby(["group", "time"], sort=False)["n_risk"]
        counts = counts.sum() if self._kind == "state" else counts.first()
        rows = [counts[g].sort_index().reindex(times, method="bfill") for g in self.groups]
        return (
            pd.DataFrame(rows, pd.Index(self.groups, name="group"))
            .fillna(0)
            .rename_axis(columns="time")
        )

    def plot(
        self,
        *,
        ax: Any = None,
        states: Any = None,
        stacked: bool = False,
        ci: bool | None = None,
        at_risk: bool = False,
        labels: Any = None,
    ) -> Any:
        """Draw the probability of each state or cause, and return the Axes.

        Parameters
        ----------
        states : the states or causes to draw; by default all but the starting state "(s0)"
        stacked : pile them up, in a panel for each group; `ax` is then one Axes for each
        ci : pointwise intervals; by default, for up to four curves
        at_risk : add a table of each group's number at risk
        labels : names for the groups, as a list or a dict
        """
        table, kind, names = self.to_frame(), self._kind, renamed(self.groups, labels)
        value = "incidence" if "incidence" in table else "probability"
        known = list(table[kind].unique())
        asked = [str(s) for s in np.atleast_1d(known if states is None else states)]
        if strangers := [s for s in asked if s not in known]:
            raise OptionError(
                f"states= has {listing(strangers)}. Use some of {listing(known, 12)}."
            )
        chosen = [s for s in asked if states is not None or s != "(s0)"]
        errors = wants_intervals(ci, len(chosen) * len(names)) and not stacked
        if check_flag("stacked", stacked) and (ci or at_risk):
            raise OptionError("A stacked plot takes no ci= or at_risk=. Remove one of them.")
        origin = self._plot_origin
        if "lower" not in table and errors:
            times = np.unique(np.quantile(table["time"], np.linspace(0, 1, 300), method="lower"))
            table = self.at(times)
        start = self.at(np.nextafter(origin, -np.inf)) if value == "incidence" else self.at(origin)
        table = pd.concat([start.assign(time=origin), table]).rename(columns={value: "estimate"})
        ylabel = "Cumulative incidence" if value == "incidence" else "Probability in state"
        if stacked:
            return _stack(table, kind, chosen, names, ylabel, ax)
        ax = style.axes(
            ax, (6.4, 4.4 + check_flag("at_risk", at_risk) * (0.45 + 0.22 * len(names)))
        )
        parts = [
            rows.assign(
                group=", ".join(
                    [names[g]] * (len(names) > 1)
                    + [f"{kind} {s}" if s.isdigit() else s] * (len(chosen) > 1 or len(names) == 1)
                )
            )
            for s in chosen
            for g, rows in table[table[kind] == s].groupby("group", sort=False)
        ]
        draw.draw_curves(ax, pd.concat(parts), ci=errors)
        style.label_axes(ax, "Time", ylabel + f" ({kind} {chosen[0]})" * (len(chosen) == 1))
        ax.set_ylim(bottom=0)
        ax.set_xlim(left=origin)
        if at_risk:
            draw.draw_at_risk(ax, self.at_risk(draw.visible_ticks(ax)).rename(index=names), {})
        return ax


def _stack(
    table: pd.DataFrame, kind: str, chosen: list[str], names: dict[str, str], ylabel: str, ax: Any
) -> Any:
    made = style.panels(ax, len(names))
    for panel, (group, name) in zip(made, names.items(), strict=True):
        rows = table[table["group"] == group].drop_duplicates([kind, "time"], keep="last")
        layers = rows.pivot(index="time", columns=kind, values="estimate")[chosen].dropna()
        draw.draw_stack(panel, layers.rename(columns=lambda s: f"{kind} {s}" if s.isdigit() else s))
        style.label_axes(panel, "Time", ylabel)
        panel.set_title(style.literal(name) * (len(names) > 1))
    return style.returned(made)
