"""How alike the groups of a treatment are, before and after weighting.

The measure is the standardised mean difference, which the docstring of `Balance` defines.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.result import Result
from survform.data.values import Factor
from survform.numerics import Array, ratio
from survform.numerics.linalg import group_sums
from survform.numerics.weighted import effective_sizes
from survform.report.plots.balance import draw_balance, draw_overlap
from survform.report.plots.canvas import Canvas
from survform.report.summary import Summary
from survform.report.table import Table

_NEGLIGIBLE = 0.1  # the customary bound on a standardised difference
_ROUNDING = 1e-9  # a standard deviation below this share of the overall one is 0


class Balance(Result):
    """Covariate balance: the standardised mean differences (SMD) between treatment groups.

    Attributes
    ----------
    effective_size : DataFrame
        For each treatment, its `n` rows and the `effective` sample size after weighting.
    weights : Series
        The weight of each row that is not trimmed.
    propensity : DataFrame
        Those rows' probability of each treatment.

    Notes
    -----
    A difference is the second group's mean less the first's or, for more groups, the highest
    less the lowest. Both before and after, it is divided by one unweighted standard deviation:
    the root of the groups' mean variance, or for "att" that of the treated. The variance of a 0/1
    column is p (1 - p). Where that standard deviation is 0, the one of all rows is used. In a
    survey, the means before weighting and the standard deviations have the survey's weights.
    """

    def __init__(
        self,
        covariates: pd.DataFrame,
        treatment: Factor,
        weights: Array,
        propensity: pd.DataFrame,
        *,
        sampled: Array,
        treated_only: bool,
        facts: Sequence[tuple[str, str]],
        notes: Sequence[str],
    ) -> None:
        x = covariates.to_numpy(float)
        codes = treatment.codes
        weights = weights * sampled
        sizes = np.bincount(codes)

        def means(by: Array, values: Array) -> Array:
            """The (groups, covariates) means of `values`, weighted `by`."""
            return group_sums(codes, len(sizes), by, values) / np.bincount(codes, by)[:, None]

        before = means(sampled, x)
        binary = np.isin(x, (0, 1)).all(axis=0)
        variance = means(sampled, (x - before[codes]) ** 2)
        variance[:, ~binary] *= ratio(sizes, sizes - 1)[:, None]  # a 0/1 column keeps p (1 - p)
        spread = np.sqrt(variance[-1] if treated_only else variance.mean(axis=0))
        # A column that is constant within the groups that set the scale takes that of all rows,
        # and one that is the same for everyone is balanced.
        overall = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
        spread = np.where(spread > _ROUNDING * overall, spread, overall)
        table = {
            name: (at[1] - at[0] if len(at) == 2 else np.ptp(at, axis=0)) / spread
            for name, at in (("before", before), ("after", means(weights, x)))
        }
        self._table = pd.DataFrame(table, pd.Index(list(covariates), name="covariate"))
        self._effective_size = pd.DataFrame(
            {"n": sizes, "effective": effective_sizes(codes, weights)}, propensity.columns
        )
        self.weights = pd.Series(weights[weights > 0], propensity.index, name="weight")
        self.propensity = propensity
        self._codes = codes[weights > 0]
        self._facts = list(facts)
        self.notes = list(notes)

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The standardised mean differences (SMD).

        Returns
        -------
        DataFrame
            A row for each covariate or level, and the columns `before` and `after`.

        Examples
        --------
        >>> import survform as sf
        >>> balance = sf.Propensity("sex ~ age + ph.ecog").balance(sf.datasets.load("lung"))
        >>> balance.to_frame().index.tolist()
        ['age', 'ph.ecog']
        """
        return self._table.copy()

    @with_advice
    def plot(
        self,
        ax: Any = None,
        *,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
    ) -> Any:
        """Draw a Love plot: each absolute SMD before and after weighting, with a line at 0.1.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for variables and their levels, as in `regression_table`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes of the plot.

        Examples
        --------
        >>> import survform as sf
        >>> balance = sf.Propensity("sex ~ age + ph.ecog").balance(sf.datasets.load("lung"))
        >>> balance.plot().get_xlabel()
        'Absolute standardised difference'
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels)
        return canvas.finish(draw_balance(canvas, self._table.abs(), _NEGLIGIBLE))

    @with_advice
    def plot_overlap(
        self,
        ax: Any = None,
        *,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
    ) -> Any:
        """Draw the distribution of the propensity score in each group, to check overlap.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            With three or more treatments, one Axes for each.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for the treatment and its levels, as in `regression_table`.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for three or more treatments.

        Examples
        --------
        >>> import survform as sf
        >>> balance = sf.Propensity("sex ~ age + ph.ecog").balance(sf.datasets.load("lung"))
        >>> balance.plot_overlap().get_xlabel()
        'Probability of sex=2'
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels)
        canvas.naming.accept(self._table.index)
        return canvas.finish(draw_overlap(canvas, self.propensity, self._codes))

    @with_advice
    def summary(self) -> Summary:
        """A report of the weights and the table of `to_frame`, naming what is still unbalanced.

        Returns
        -------
        Summary
            It prints, and converts to HTML, LaTeX, CSV, Markdown or Word.

        Examples
        --------
        >>> import survform as sf
        >>> balance = sf.Propensity("sex ~ age + ph.ecog").balance(sf.datasets.load("lung"))
        >>> "Standardised differences" in balance.summary().as_text()
        True
        """
        left = self._table.index[self._table["after"].abs() > _NEGLIGIBLE]
        note = (
            f"After weighting, {', '.join(left)} still differ(s) by more than {_NEGLIGIBLE} "
            "standard deviations. Add splines or interactions to the propensity score model."
        )
        notes = [*self.notes, note] if len(left) else list(self.notes)
        # Adding zero keeps a tiny negative difference from printing as -0.000.
        shown = (self._table.round(3) + 0.0).map("{:.3f}".format)
        tables = [Table.of_facts(self._facts), Table.of_frame(shown, "Standardised differences")]
        return Summary("Covariate balance", tables, notes)
