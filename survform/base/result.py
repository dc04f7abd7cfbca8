"""The base of every result, and the result of a test."""

from __future__ import annotations

import copy
import os
import pickle
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from survform import storage
from survform.advice import unknown_attribute, with_advice
from survform.data.arguments import read_times
from survform.errors import OptionError, check_flag
from survform.inference.tails import chi2_pvalue
from survform.numerics import Array
from survform.report.convertible import Displayed
from survform.report.summary import Summary
from survform.report.table import Table, format_number, format_pvalue


class Result(Displayed):
    """Something that prints its summary, gives its numbers by `to_frame`, and can be saved."""

    if not TYPE_CHECKING:  # it only ever raises, so a type checker must not count on it

        def __getattr__(self, name: str) -> NoReturn:
            if name.startswith("_") or hasattr(type(self), name):
                object.__getattribute__(self, name)  # Python's own error, or the property's
            raise unknown_attribute(self, name)

    @with_advice
    def summary(self) -> Summary:
        """A report of the result. Printing the result itself shows the same.

        Returns
        -------
        Summary
            It prints, and converts to HTML, LaTeX, CSV, Markdown or Word.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.lr_test().summary()
        Likelihood-ratio test
        =====================
        Hypothesis  sex = 0
        Chi-square  10.63
        df          1
        p-value     0.00111
        """
        raise NotImplementedError

    @with_advice
    def save(self, path: str | os.PathLike[str], *, rows: bool = True, times: Any = None) -> None:
        """Write to a file that `survform.load` opens, in this and every later release.

        Parameters
        ----------
        path : str or path
            The file to write. An existing one keeps its permissions, and a link is followed.
        rows : bool
            If False, the data, their index and the residuals are left out. The result still
            prints, gives Wald tests and predicts for new data, but cannot be refitted.
        times : array_like, optional
            With ``rows=False``, keep the baseline of a Cox or Fine-Gray fit at these times only.
            It then predicts at these times, with standard errors, and at no others.

        Warnings
        --------
        ``rows=False`` alone does not make a file anonymous. A curve or a baseline steps at the
        observed times, so it gives back the rows' times and weights, and the differences between
        its sums over consecutive risk sets give back the covariates of many rows. Such a file is
        written with a warning. To share a fit, give `times` too, or share a table.

        Examples
        --------
        >>> import pathlib, tempfile, survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(path := pathlib.Path(folder) / "fit.survform")
        ...     sf.load(path).params.round(3).tolist()
        [-0.531]
        """
        if check_flag("rows", rows) and times is not None:
            raise OptionError("times= is for a file without the rows. Add rows=False.")
        if not isinstance(path, str | os.PathLike):
            raise OptionError(
                f"save needs a path such as 'fit.survform', not a {type(path).__name__}. For "
                "bytes, use pickle.dumps()."
            )
        kept = self if times is None else self._sampled_at(np.unique(read_times(times)))
        if self._keeps_chosen_times:
            remedy = "To share the fit, use save(path, rows=False, times=[...])."
        else:
            remedy = "To share less, give out a table of its estimates at a few times instead."
        storage.write(kept, path, rows, remedy)

    @property
    def _keeps_chosen_times(self) -> bool:
        """Whether `_sampled_at` can be used."""
        return False

    def _sampled_at(self, times: Array) -> Any:
        """The result with its baseline at `times` only."""
        raise OptionError(
            "times= is for the baseline of one Cox or Fine-Gray fit. For this result, share the "
            "table of get_prediction() or at() instead."
        )

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """A pickle holds the saved format, and those of the user's functions that can pickle."""
        saved, functions = storage.to_bytes(self)
        return storage.from_bytes, (saved, {k: f for k, f in functions.items() if _pickles(f)})

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        """Unlike a pickle, a copy keeps the whole table, so that it can be updated."""
        duplicate = memo[id(self)] = object.__new__(type(self))
        vars(duplicate).update(copy.deepcopy(vars(self), memo))
        return duplicate

    def __copy__(self) -> Any:
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate


def _pickles(function: Any) -> bool:
    """Whether a function or a class can be pickled, as a lambda or a local one cannot."""
    try:
        pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


class TestResult(Result):
    """The result of a hypothesis test.

    Attributes
    ----------
    statistic : float
        A chi-square, unless `statistic_name` says otherwise.
    df : float or None
        Its degrees of freedom.
    df_denom : float or None
        The second degrees of freedom, if the p-value comes from an F distribution.
    pvalue : float
        The p-value.
    table : DataFrame or None
        The details that some tests have, such as each group's observed and expected events.
    """

    __test__ = False  # not a test case, whatever pytest makes of the name
    df_denom: float | None = None

    def __init__(
        self,
        name: str,
        statistic: float,
        df: Any,
        *,
        pvalue: float | None = None,
        statistic_name: str = "Chi-square",
        table: pd.DataFrame | None = None,
        facts: Sequence[tuple[str, str]] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self.name = name
        self.statistic = float(statistic)
        self.df = df
        self.pvalue = chi2_pvalue(statistic, df) if pvalue is None else float(pvalue)
        self.statistic_name = statistic_name
        self.table = table
        self.facts = list(facts)
        self.notes = list(notes)

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The test's numbers.

        Returns
        -------
        DataFrame
            Its table by group or by term, if it prints one. Otherwise one row, with the
            `statistic`, its `df` and the `pvalue`, and `df_denom` for an F test.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.lr_test().to_frame().round(4)
                               statistic  df  pvalue
        Likelihood-ratio test    10.6336   1  0.0011
        """
        if self.table is not None:
            return self.table.copy()
        row = {"statistic": self.statistic, "df": np.nan if self.df is None else self.df}
        if self.df_denom is not None:
            row["df_denom"] = self.df_denom
        return pd.DataFrame([row | {"pvalue": self.pvalue}], index=[self.name])

    @with_advice
    def summary(self) -> Summary:
        outcome = [(self.statistic_name, format_number(self.statistic))]
        if self.df is not None:
            outcome.append(("df", f"{self.df:.4g}" if isinstance(self.df, float) else str(self.df)))
        if self.df_denom is not None:
            outcome.append(("Denominator df", f"{self.df_denom:,.1f}".removesuffix(".0")))
        outcome.append(("p-value", format_pvalue(self.pvalue)))
        if self.table is None:
            return Summary(self.name, [Table.of_facts(self.facts + outcome)], self.notes)
        tables = [Table.of_facts(self.facts), Table.of_frame(self.table), Table.of_facts(outcome)]
        return Summary(self.name, tables, self.notes)
