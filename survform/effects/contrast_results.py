"""The result of `fit.contrast`: its table, its summary and its plots."""

from __future__ import annotations

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.covariates import shown
from survform.base.result import Result
from survform.errors import OptionError, check_choice
from survform.report.plots import curves, style
from survform.report.plots.canvas import Canvas
from survform.report.plots.forest import RATIO_NAMES, draw_forest
from survform.report.summary import Summary
from survform.report.table import Table, confidence, is_unbounded, journal_pvalue

_MOST_LINES = 12
"""With more times or numbers in `at` than this, a curve reads better than a forest."""


class ContrastResults(Result):
    """The effects of changing one column of the data, as `fit.contrast` gives them.

    Attributes
    ----------
    variable : str
        The column whose values are compared.
    notes : list of str
        The values that were chosen by default, and the notes of the fit.
    """

    _COLUMNS = (
        *("value", "reference", "difference", "std_err", "lower", "upper", "pvalue"),
        *("ratio", "ratio_lower", "ratio_upper"),
    )

    def __init__(
        self,
        variable: str,
        table: pd.DataFrame,
        ratio_name: str | None,
        alpha: float,
        facts: list[tuple[str, str]],
        notes: list[str],
        curve: pd.DataFrame | None,
        rug: pd.Series | None,
    ) -> None:
        self.variable = variable
        self.notes = notes
        self._ratio_name = ratio_name
        self._table = table
        self._alpha = alpha
        self._facts = facts
        self._curve = curve
        self._rug = rug

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """A row for each contrast.

        Returns
        -------
        DataFrame
            `transition` or `quantile` if the model has several; the columns of `at`; those that
            were set by default; then `value reference difference std_err lower upper pvalue ratio
            ratio_lower ratio_upper`. `difference` is on the linear predictor. The ratios are NaN
            for a model that has none.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ ns(age, 3)", sf.datasets.load("lung"))
        >>> fit.contrast("age").to_frame()[["value", "reference"]]
           value  reference
        0     69         56
        """
        return self._table.copy()

    @property
    def _keys(self) -> list[str]:
        """The columns that say where each contrast is taken."""
        return list(self._table.columns[: -len(self._COLUMNS)])

    def _reported(self, table: pd.DataFrame) -> pd.DataFrame:
        """`estimate lower upper pvalue`: the ratio, if the model has one."""
        names = ["difference", "lower", "upper"] if self._ratio_name is None else self._COLUMNS[-3:]
        return table[[*names, "pvalue"]].set_axis(["estimate", "lower", "upper", "pvalue"], axis=1)

    @with_advice
    def summary(self) -> Summary:
        """A report of the contrasts, their confidence intervals, and the other covariates' values.

        Returns
        -------
        Summary
            It prints, and converts to HTML, LaTeX, CSV, Markdown or Word.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ ns(age, 3)", sf.datasets.load("lung"))
        >>> fit.contrast("age", reference=60).summary().title
        'Effect of age'
        """
        table = self._table
        level = confidence(self._alpha)
        where = table[[*self._keys, "value", "reference"]].map(shown)
        numbers = self._reported(table).set_axis(
            [self._ratio_name or "difference", f"lower {level}", f"upper {level}", "p"], axis=1
        )
        if self._ratio_name:
            numbers.insert(0, f"log {self._ratio_name}", table["difference"])
        numbers.insert(1, "std err", table["std_err"])
        cells = Table.of_frame(pd.concat([where, numbers], axis=1), index=False, most=200)
        title = f"Effect of {self.variable}"
        return Summary(title, [Table.of_facts(self._facts), cells], self.notes)

    @with_advice
    def plot(
        self,
        kind: str | None = None,
        *,
        favours: tuple[str, str] | None = None,
        ax: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw the contrasts, as a forest plot or as a curve.

        Parameters
        ----------
        kind : {"forest", "curve"}, optional
            A forest plot has a line for each row of the table, and is the default for a factor. For
            a numeric covariate the default is the curve of its whole range against the reference
            (the median, unless one was given), with pointwise confidence intervals and a rug of the
            data. A factor's curve runs along the times or numbers of `at`, and is the default if
            there are over 12.
        favours : pair of str, optional
            On a forest plot, what each side of the line of no effect favours, the left first.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically. On a forest plot,
            `ylim` is the first and the last row to draw, counted from 0.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for variables and their levels, as in `regression_table`.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

        Returns
        -------
        matplotlib.axes.Axes
            The axes of the plot.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ ns(age, 3)", sf.datasets.load("lung"))
        >>> fit.contrast("age", reference=60).plot().get_xlabel()
        'age'
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels, time_unit)
        variable = canvas.naming.name(self.variable)
        canvas.naming.accept(self._keys)
        table = self._table
        # A factor's curve would run along the numeric setting that has the most values.
        numeric = table[self._keys].select_dtypes("number").nunique()
        along = str(numeric.idxmax()) if numeric.max() > 1 else None
        if kind is None:
            many = along is not None and numeric[along] > _MOST_LINES
            kind = "curve" if many or self._curve is not None else "forest"
        if check_choice("kind", kind, ("forest", "curve")) == "forest":
            return canvas.finish(self._forest(canvas, favours))
        if favours is not None:
            raise OptionError("favours= is for a forest plot. Remove it, or give kind='forest'.")
        if self._curve is not None:
            return canvas.finish(self._dose_response(self._curve, canvas))
        if along is None:
            raise OptionError(
                f"There is no curve to draw: {self.variable} has no range of numbers here, and "
                "at= has none either. Use kind='forest'."
            )
        others = [key for key in self._keys if key != along]
        groups = _joined(self._comparisons(table, canvas), _labels(table, others, canvas))
        ax = self._lines(canvas.axes(), table, table[along], groups)
        one = f", {groups.iloc[0]}" if groups.nunique() == 1 else ""
        style.label_axes(ax, canvas.naming.name(along), f"{self._measure} of {variable}{one}")
        return canvas.finish(ax)

    def _comparisons(self, table: pd.DataFrame, canvas: Canvas) -> pd.Series:
        """Such as "B vs A" for each row."""

        def named(level: Any) -> str:
            return canvas.naming.value(self.variable, shown(level))

        return table["value"].map(named) + " vs " + table["reference"].map(named)

    def _forest(self, canvas: Canvas, favours: Any) -> Any:
        """Draw a line of a forest plot for each contrast."""
        table = self._table
        compared = self._comparisons(table, canvas)
        where = _labels(table, self._keys, canvas)
        rows = self._reported(table)
        heading = canvas.naming.name(self.variable)
        diverged = list(map(is_unbounded, rows["lower"], rows["upper"]))
        rows = rows.assign(label=compared, p=rows["pvalue"].mask(diverged).map(journal_pvalue))
        if self._keys and compared.nunique() == 1:
            rows = rows.assign(label=where)
            heading += f": {compared.iloc[0]}"
        elif self._keys:  # a header before the first row of each setting
            headers = where.drop_duplicates().to_frame("label").assign(kind="header")
            rows = pd.concat([headers, rows.assign(indent=1)]).sort_index(kind="stable")
        level = confidence(self._alpha)
        return draw_forest(
            rows,
            measure=self._ratio_name,
            level=level,
            heading=heading,
            right=["p"],
            favours=favours,
            canvas=canvas,
        )

    def _dose_response(self, curve: pd.DataFrame, canvas: Canvas) -> Any:
        """Draw the effect across a number's range, with a dot at the reference and a rug."""
        varied = [key for key in self._keys if curve[key].nunique() > 1]
        ax = self._lines(canvas.axes(), curve, curve["value"], _labels(curve, varied, canvas))
        reference = curve["reference"].iloc[0]
        ax.plot(_placed(curve["reference"][:1]), [self._null], "o", color="0.2", markersize=4)
        if isinstance(self._rug, pd.Series):
            heights = np.full(len(self._rug), 0.015)  # as a share of the axes' height
            foot = ax.get_xaxis_transform()
            ax.plot(_placed(self._rug), heights, "|", color="0.3", transform=foot, markersize=7)
        held = _labels(curve[:1], [key for key in self._keys if key not in varied], canvas).iloc[0]
        variable = canvas.naming.name(self.variable)
        against = f"{self._measure} (reference: {shown(reference)})"
        style.label_axes(ax, variable, f"{against}\nat {held}" if held else against)
        return ax

    @property
    def _measure(self) -> str:
        """What an axis calls the effect."""
        return RATIO_NAMES.get(self._ratio_name or "", self._ratio_name or "Difference")

    @property
    def _null(self) -> float:
        """The value of no effect: 1 for a ratio, and 0 for a difference."""
        return float(self._ratio_name is not None)

    def _lines(self, ax: Any, table: pd.DataFrame, place: pd.Series, groups: pd.Series) -> Any:
        """Draw the effects against `place`, with a line and its confidence interval for each
        group.
        """
        lines = self._reported(table).assign(group=groups, time=_placed(place))
        curves.draw_curves(ax, lines.sort_values("time", kind="stable"), steps=False)
        ax.axhline(self._null, **style.GUIDE)
        if self._ratio_name is not None:
            ax.set_yscale("log")
            style.plain_log_ticks(ax.yaxis)
        return ax


def _placed(values: pd.Series) -> pd.Series:
    """Values that an axis can hold: durations become days."""
    return values / pd.Timedelta(days=1) if values.dtype.kind == "m" else values


def _labels(table: pd.DataFrame, keys: list[str], canvas: Canvas) -> pd.Series:
    """Such as ``sex = 1, age = 60`` for each row."""

    def setting(key: str, value: Any) -> str:
        if key == "time" and isinstance(value, Real):
            return canvas.time_text(float(value), "time = {}")
        if key == "transition":
            return canvas.naming.transition(value, table[key].unique().tolist())
        return canvas.naming.setting(key, shown(value), " = ")

    columns = [table[key].map(partial(setting, key)).astype(str) for key in keys]
    return _joined(pd.Series("", table.index), *columns)


def _joined(*parts: pd.Series) -> pd.Series:
    """Each row's texts joined by commas, without those that are empty."""
    texts = [", ".join(filter(None, row)) for row in zip(*parts, strict=True)]
    return pd.Series(texts, parts[0].index)
