"""A fitted Cox model with random effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.collapse import level_index
from survform.base.likelihood import Estimate
from survform.base.result import TestResult
from survform.base.traits import ModelTraits
from survform.data.values import Factor
from survform.errors import OptionError, check_choice, check_flag
from survform.formula import bars
from survform.formula import terms as algebra
from survform.formula.newdata import NewRows, Profiles, Rows
from survform.inference.delta import Prediction
from survform.inference.tails import critical_value
from survform.models.cox.baseline import Baseline
from survform.models.cox.forecast import CoxForecast
from survform.models.cox.frailty.boundary import boundary_test, nested_test
from survform.models.cox.frailty.laplace import Laplace, Mode
from survform.models.cox.frailty.variances import Search, VarianceProfile
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.models.cox.results import LINEAR, CoxResults
from survform.numerics import Array, ratio
from survform.numerics.linalg import squares
from survform.report.plots.canvas import Canvas
from survform.report.plots.caterpillar import draw_caterpillars
from survform.report.summary import Summary
from survform.report.table import Table, confidence, format_likelihood, format_number
from survform.risksets.table import RiskTable
from survform.storage.absent import Withheld

if TYPE_CHECKING:
    from survform.models.cox.frailty.model import MixedCoxPH

_SAMPLED_STRATA = 32
"""The strata over which `_level_variance` is averaged, since each costs a linear solve."""
_LEVEL_TOLERANCE = 1e-6
"""Of that solve. The result is only one part of a standard error, so six digits are plenty."""


@dataclass(frozen=True)
class FittedEffects:
    """The random part of a fit, in the working effects of its `RandomDesign`.

    Each term has a factor of its variance, a basis and a number of groups. `exact` says that the
    determinant was not approximated. `without` is the log likelihood with no random effects.
    `sensitivity` is the (q, p) derivative of the `effects` by the coefficients.
    """

    factors: list[Array]
    bases: list[Array]
    sizes: list[int]
    exact: bool
    without: float
    penalized: float
    effects: Array
    sensitivity: Array

    @property
    def roots(self) -> list[Array]:
        """For each term, R such that R R' is the variance of one group's real effects."""
        return [basis @ factor for basis, factor in zip(self.bases, self.factors, strict=True)]


class MixedCoxResults(CoxResults):
    """A Cox fit with random effects.

    `llf` is the integrated likelihood, and AIC charges for each coefficient, variance and
    correlation. Likelihood-ratio tests and profile intervals estimate the variances again.
    Standard errors, `influence` and residuals hold them at their estimates.

    Hazard ratios compare rows of one group. The fitted rows are predicted with their groups'
    effects, and new rows as in a typical group, whose effects are zero. With ``random=True``,
    `predict` gives new rows the effects of the groups that they name.
    """

    model: MixedCoxPH

    _heading = "Cox model with random effects"
    _prediction_options = CoxResults._prediction_options | {
        "random": "lp risk expected survival cumhaz quantile rmst"
    }

    def __init__(
        self, model: Any, estimate: Estimate, part: FittedEffects, fit_options: dict[str, Any]
    ) -> None:
        super().__init__(model, estimate, fit_options)
        self._random_part = part

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, random_effects=True)

    # Likelihoods and tests

    @cached_property
    def llnull(self) -> float:
        """The log partial likelihood without covariates or random effects."""
        return self.model._at_start.loglik

    @property
    def penalized_llf(self) -> float:
        """The partial likelihood at the fitted effects, less their penalty."""
        return self._random_part.penalized

    @property
    def _n_params(self) -> float:
        return self.df_model + sum(map(len, self.model._estimated_entries))

    def _test_against(self, small: Any, test: str) -> TestResult:
        return nested_test(self, small, test)

    def _global_tests(self) -> list[TestResult]:
        return [self._run_test("wald", self._read_hypothesis())]

    @with_advice
    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> Self:
        """Fit again with a changed formula, data or arguments.

        Parameters
        ----------
        formula : str
            The new formula, in which a dot stands for the old side, as in ``". ~ . + (1 | ward)"``.
        data : DataFrame, optional
            Other data. By default the fit's own.
        **changes
            New values for the arguments of `coxme`.

        Returns
        -------
        MixedCoxResults or CoxResults
            The new fit. Without any random effect, it is that of `coxph`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxme("Surv(time, status) ~ rx + (1 | litter)", sf.datasets.load("rats"))
        >>> fit.update(". ~ . - (1 | litter)").params.round(2).to_dict()
        {'rx': 0.71}
        """
        model = self.model
        text = algebra.update(model.recipe.formula, bars.with_slopes_marked(formula))
        kept = [v.label for v in algebra.expand(text).variables if bars.is_random(v)]
        fixed = {label: value for label, value in model._fixed_variances.items() if label in kept}
        if kept:
            return super().update(text, data, **({"vfixed": fixed or None} | changes))
        return super().update(text, data, **changes)

    # The variances

    @cached_property
    def _laplace(self) -> Laplace:
        """The integrated likelihood near the estimates, which stay put if they did not converge."""
        moving = self._free & self.converged
        return self.model._integrated(self._beta, np.eye(len(moving))[:, moving])

    @cached_property
    def _mode(self) -> Mode:
        """The effects and their curvature at the estimated variances."""
        mode = self._laplace(self._random_part.factors)
        assert mode is not None
        return mode

    def _each_variance(self) -> pd.DataFrame:
        """A row for each variance: `group term variance`."""
        terms, roots = self.model._random_terms, self._random_part.roots
        rows = [(term.group, name) for term in terms for name in term.names]
        variance = np.concatenate([squares(root) for root in roots])
        return pd.DataFrame(rows, columns=["group", "term"]).assign(variance=variance)

    def _profiles(self) -> list[VarianceProfile | None]:
        """The profile likelihood of each variance, or None if it was fixed."""
        best = Search(self._random_part.factors, self._mode.loglik, self.converged, 0)
        moving = self.model._estimated_entries
        return [
            VarianceProfile(self._laplace, best, moving, k, j) if len(moving[k]) else None
            for k, term in enumerate(self.model._random_terms)
            for j in range(len(term.names))
        ]

    @cached_property
    def variances(self) -> pd.DataFrame:
        """The variances, with 95% confidence intervals: `group term variance lower upper`.

        See `variance_table`.
        """
        return self.variance_table()

    @with_advice
    def variance_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The variances of the random effects, with profile-likelihood confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            The columns are `group term variance lower upper`. A variance in `vfixed` has no
            confidence interval.

        Notes
        -----
        The confidence limits are where twice the integrated log likelihood, maximised over all
        else, has fallen by the chi-square quantile. The lower is 0 if it never falls so far. Each
        limit takes several refits.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxme("Surv(time, status) ~ rx + (1 | litter)", sf.datasets.load("rats"))
        >>> fit.variance_table(0.1)[["variance", "lower", "upper"]].round(1).values.tolist()
        [[1.4, 0.5, 3.0]]
        """
        z = critical_value(alpha)
        limits = np.array([one.limits(z) if one else (np.nan,) * 2 for one in self._profiles()])
        return self._each_variance().assign(lower=limits[:, 0], upper=limits[:, 1])

    def variance_tests(self) -> pd.DataFrame:
        """Test that each variance is zero, given the others, by the likelihood ratio.

        Returns
        -------
        DataFrame
            The columns are `group term statistic df pvalue`. `df` counts the variance and its
            correlations.

        Notes
        -----
        Zero is the least that a variance can be, so the statistic is not a chi-square on `df`
        degrees of freedom, but an equal mixture of that and one on ``df - 1`` [1]_ [2]_. For a
        lone variance, this halves the p-value.

        References
        ----------
        .. [1] Self and Liang (1987). JASA 82, 605-610.
        .. [2] Stram and Lee (1994). Biometrics 50, 1171-1177.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxme("Surv(time, status) ~ sex + (1 | id)", sf.datasets.load("kidney"))
        >>> fit.variance_tests()["pvalue"].round(2).tolist()
        [0.01]
        """
        sizes = [len(term.names) for term in self.model._random_terms for _ in term.names]
        tests = [
            boundary_test(one.statistic(0.0) if one else np.nan, df, 1)
            for one, df in zip(self._profiles(), sizes, strict=True)
        ]
        columns = {k: [getattr(test, k) for test in tests] for k in ("statistic", "df", "pvalue")}
        return self._each_variance().drop(columns="variance").assign(**columns)

    @property
    def correlations(self) -> pd.DataFrame:
        """A row for each pair of one term's effects: `group first second correlation`.

        It is NaN if either has a variance of zero.
        """
        rows = []
        for term, root in zip(self.model._random_terms, self._random_part.roots, strict=True):
            unit = ratio(root, np.sqrt(squares(root))[:, None], np.nan)
            for j, k in combinations(range(len(root)), 2):
                value = np.clip(unit[j] @ unit[k], -1, 1)
                rows.append((term.group, term.names[j], term.names[k], value))
        return pd.DataFrame(rows, columns=["group", "first", "second", "correlation"])

    # The effects

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each group's effects: `group term level estimate std_err lower upper`, at 95%.

        They add to the log hazard, and are shrunk toward zero. The standard errors are those of
        prediction. They account for the uncertainty of the coefficients, but not of the variances.
        """
        return self._effects(0.05)

    def _effects(self, alpha: float) -> pd.DataFrame:
        """The table of `random_effects`, with intervals at the level `alpha`."""
        model, part, mode = self.model, self._random_part, self._mode
        to_real = model._random_design.for_each_group(part.bases)
        # The variance given the coefficients, plus what the effects inherit from them
        follows = to_real @ part.sensitivity
        variance = mode.precision.variances(to_real @ mode.scale)
        std_err = np.sqrt(variance + ((follows @ self._cov) * follows).sum(axis=1))
        names = [
            pd.DataFrame({"group": term.group, "term": name, "level": levels.astype(object)})
            for term in model._random_terms
            for levels in [level_index(model.frame.groups[term.label])]
            for name in term.names
        ]
        table = pd.concat(names, ignore_index=True)
        values = Prediction.wald(to_real @ part.effects, std_err, alpha)
        return table.join(values.long(table.index, np.zeros(len(table), bool), None))

    @with_advice
    def plot_random_effects(
        self,
        group: str | None = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
    ) -> Any:
        """Draw a caterpillar plot: the random effects in order, with confidence intervals.

        Parameters
        ----------
        group : str, optional
            Draw only this grouping, as `variances` names it.
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        ax : Axes, or one for each panel, optional
            Where to draw.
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
        Axes, or an array of them
            A panel for each variance. The groups are named if there are at most 40.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxme("Surv(time, status) ~ sex + (1 | id)", sf.datasets.load("kidney"))
        >>> fit.plot_random_effects().get_ylabel()
        'id'
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels)
        table = self._effects(alpha)
        if group is not None:
            table = table[table["group"] == check_choice("group", group, table["group"].unique())]
        canvas.naming.accept(self.terms)
        return canvas.finish(draw_caterpillars(table, confidence(alpha), canvas))

    # What the fitted effects change in a Cox fit

    @cached_property
    def _row_effects(self) -> Array:
        """What the fitted effects add to each row's linear predictor."""
        return self.model._random_design.matrix @ self._random_part.effects

    @property
    def _slope(self) -> Array:
        """The derivative of the linear predictor by the coefficients, which the effects follow."""
        return self._engine.x + self.model._random_design.matrix @ self._random_part.sensitivity

    @cached_property
    def _engine(self) -> PartialLikelihood:
        engine = self.model._engine
        return engine.using(engine.x, self._offset(self.model.frame))

    @cached_property
    def _fitted_baseline(self) -> Any:
        table = RiskTable.of_frame(self.model.frame)
        return Baseline.of(table, self._engine, self._beta, self._slope)

    @cached_property
    def _row_influence(self) -> Array:
        scores = self._engine.using(self._slope, self._engine.predictor(self._beta))
        return scores.scores(np.zeros(len(self._beta))) @ self._cov

    @with_advice
    def residuals(
        self,
        kind: str | None = "martingale",
        *,
        weighted: bool | None = None,
        collapse: Any = False,
    ) -> Any:
        """Residuals given the fitted random effects.

        Parameters
        ----------
        kind : str
            Any of the kinds that a `coxph` fit has. "dfbeta" and "dfbetas" let the effects move
            with the coefficients, and hold the variances at their estimates.
        weighted : bool, optional
            Whether to multiply by the case weights. By default only "dfbeta" and "dfbetas" are.
        collapse : bool, str or array_like
            Add up the rows of each group, which is a column's name, an expression or an array. True
            stands for the `id`.

        Returns
        -------
        Series or DataFrame
            As for a `coxph` fit.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxme("Surv(time, status) ~ rx + (1 | litter)", sf.datasets.load("rats"))
        >>> fit.residuals(collapse="litter").shape
        (100,)
        """
        if kind not in ("dfbeta", "dfbetas"):
            return super().residuals(kind, weighted=weighted, collapse=collapse)
        plain = CoxResults(self.model, self._maximum)  # whose covariates move as the effects do
        rest = self._engine.predictor(self._beta) - self._slope @ self._beta
        plain._engine = self._engine.using(self._slope, rest)
        return plain.residuals(kind, weighted=weighted, collapse=collapse)

    @cached_property
    def _level_variance(self) -> float:
        """The variance of the mean effect of a stratum's events, which its baseline absorbs.

        It is averaged over the strata, or over a sample of them evenly spaced among the events.
        """
        mode, strata = self._mode, self.model.frame.stratum_codes
        events = np.bincount(strata, mode.hazards.expected)
        quantiles = (np.arange(_SAMPLED_STRATA) + 0.5) / _SAMPLED_STRATA
        spots = np.searchsorted(events.cumsum(), quantiles * events.sum())
        chosen, shares = np.unique(spots, return_counts=True)
        turned = self.model._random_design.transposed
        means = [turned @ (mode.hazards.expected * (strata == k)) / events[k] for k in chosen]
        means = mode.scale.T @ np.column_stack(means)
        variances = (means * self._laplace.solved(mode, means, _LEVEL_TOLERANCE)).sum(axis=0)
        return float(variances @ shares / _SAMPLED_STRATA)

    def _forecast(
        self,
        rows: Profiles,
        errors: bool = True,
        baseline: str | None = None,
        variance: str | None = None,
        start_time: float | None = None,
    ) -> Any:
        if variance == "robust":
            raise OptionError(
                "variance='robust' is not available with random effects, whose standard errors "
                "already account for the groups. Remove it, or use coxph with cluster()."
            )
        forecast = super()._forecast(rows, errors, baseline, variance, start_time)
        if not errors or not isinstance(forecast, CoxForecast):
            return forecast
        hazards = replace(forecast.hazards, level_variance=self._level_variance)
        return replace(forecast, hazards=hazards)

    def _offset(self, rows: Rows) -> Array:
        offset = super()._offset(rows)
        return offset if isinstance(rows, NewRows) else offset + self._row_effects

    def _effects_of(self, rows: NewRows) -> Array:
        """The sum of the effects of the groups that new rows name. An unseen group has none."""
        model, part = self.model, self._random_part
        total = np.zeros(len(rows))
        for k, (term, named) in enumerate(
            zip(model._random_terms, rows.special("random"), strict=True)
        ):
            assert isinstance(named, Factor)
            rows.missing |= named.codes < 0
            codes = named.with_levels(model.frame.groups[term.label].labels).codes
            effects = part.bases[k] @ part.effects[model._random_design.places(k)]
            z = rows.part(term.label) if term.label in model.recipe.designs else 1.0
            total += np.where(codes < 0, 0.0, (z * effects.T[codes]).sum(axis=1))
        return total

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        fitted = not isinstance(rows, NewRows)
        random = check_flag("random", options.pop("random", fitted and kind != "terms"))
        if random and alpha is not None:
            raise OptionError(
                "Predictions that include the groups' own effects have no confidence interval. "
                "Give newdata, which predicts for a typical group, or see random_effects."
            )
        if isinstance(rows, NewRows) and random:
            rows.offset = self._offset(rows) + self._effects_of(rows)
        elif not isinstance(rows, NewRows) and not random and kind != "terms":
            if kind not in LINEAR and grid is None:
                raise OptionError(f"For kind={kind!r} with random=False, give the rows as newdata.")
            rows = replace(rows, offset=super()._offset(rows) - self._row_effects)
        return super()._predict(rows, kind, grid, alpha, **options)

    def _curve_notes(self, robust: bool) -> list[str]:
        typical = "The curves are for a group whose effects are zero, not an average over groups."
        return [*self.notes, typical]

    # The summary

    def _model_facts(self) -> list[tuple[str, str]]:
        pairs = zip(self.model._random_terms, self._random_part.sizes, strict=True)
        groups = ", ".join(dict.fromkeys(f"{term.group} ({size:,})" for term, size in pairs))
        method = "Laplace" if self._random_part.exact else "Laplace, with a sparse determinant"
        return [*super()._model_facts(), ("Groups", groups), ("Integration", method)]

    def _fit_facts(self) -> list[tuple[str, str]]:
        without = f"no random effects {format_likelihood(self._random_part.without)}"
        facts = [("Integrated log likelihood", f"{format_likelihood(self.llf)} ({without})")]
        if not isinstance(self._fitted_concordance, Withheld):
            facts.append(("Concordance, with the effects", self._fitted_concordance.text))
        return [*facts, ("AIC", format_likelihood(self.aic))]

    def _boundary_notes(self) -> list[str]:
        """Notes on the variances that are fixed, zero or singular."""
        model = self.model
        notes = []
        for term, factor in zip(model._random_terms, self._random_part.factors, strict=True):
            if term.label in model._fixed_variances:
                notes.append(f"The variance of {term.label} is fixed.")
            elif not factor.any():
                notes.append(
                    f"The variance of {term.label} is estimated as zero: the groups differ no more "
                    "than chance would make them. See variances for how large it could be."
                )
            elif not np.diag(factor).all():
                notes.append(
                    f"The variance matrix of {term.label} is singular, as with a correlation of 1 "
                    "or -1: the data cannot tell its effects apart. A simpler term may do as well."
                )
        return notes

    @with_advice
    def summary(self, alpha: float = 0.05) -> Summary:
        """The data, the coefficients, the variances, and tests of the coefficients and variances.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        Summary
            A report that prints, and converts to HTML, LaTeX, CSV or Markdown.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxme("Surv(time, status) ~ rx + (1 | litter)", sf.datasets.load("rats"))
        >>> print(fit.summary())  # doctest: +ELLIPSIS
        Cox model with random effects
        ...
        Random effects (likelihood ratio) ...
        """
        model = self.model
        spread = self._each_variance()
        spread = spread.set_axis(spread["group"] + ": " + spread["term"])[["variance"]]
        tables = [
            Table.of_facts(model.sample.facts() + self._model_facts()),
            Table.of_frame(self._coefficient_table(alpha)),
            Table.of_frame(spread.assign(**{"std dev": spread["variance"] ** 0.5})),
        ]
        pairs = [
            (f"Correlation of {first} and {second} in {group}", format_number(value))
            for group, first, second, value in self.correlations.itertuples(index=False)
        ]
        tests = {"Coefficients (Wald)": self._global_tests()[0]} if self.df_model else {}
        if not model._fixed_variances:
            statistic = 2 * (self.llf - self._random_part.without)
            df = round(self._n_params - self.df_model)
            tests["Random effects (likelihood ratio)"] = boundary_test(statistic, df, len(spread))
        rows = [(test.statistic, test.df, test.pvalue) for test in tests.values()]
        tables.append(Table.of_facts(pairs + self._fit_facts()))
        tables.append(Table.of_frame(pd.DataFrame(rows, list(tests), ["chi-square", "df", "p"])))
        notes = self.notes + self._boundary_notes() + [n for t in tests.values() for n in t.notes]
        title = self._heading if self.converged else f"{self._heading} (NOT CONVERGED)"
        return Summary(title, tables, notes)
