"""The cells of the grid, the fits that they share, and how two answers are compared."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from tests.identities.exceptions import exception_for, refusal_for
from tests.identities.registry import MODELS, THOROUGH, TOOLS, WEIGHTS
from tests.identities.study import ORIGINAL

# Two runs of an iterative solver stop at slightly different points.
RELATIVE, ABSOLUTE = 1e-5, 1e-7


class Cell(NamedTuple):
    model: str
    weights: str
    tool: str

    def __str__(self):
        return "-".join(self)


def is_in_grid(cell):
    tool = TOOLS[cell.tool]
    if MODELS[cell.model].gives not in tool.takes:
        return False
    return tool.basic or cell.weights == "unweighted" or cell.model in THOROUGH


EVERY_CELL = [Cell(m, w, t) for m in MODELS for w in WEIGHTS for t in TOOLS]
GRID = [cell for cell in EVERY_CELL if is_in_grid(cell)]


def cells(identity, models=MODELS, weights=WEIGHTS, tools=TOOLS):
    """The cells at which an identity must hold: all but the refusals and its exceptions."""
    return [
        cell
        for cell in GRID
        if cell.model in models and cell.weights in weights and cell.tool in tools
        if not refusal_for(cell) and not exception_for(identity, cell)
    ]


def over(identity, **axes):
    """Run a test at each cell of an identity."""
    return pytest.mark.parametrize("cell", cells(identity, **axes), ids=str)


@cache
def fitted(model, weights, study=ORIGINAL):
    return MODELS[model].run(study, **WEIGHTS[weights])


def numbers(result, tool, study=ORIGINAL):
    """A tool's table, with its rows in the order of their labels and its times in one unit."""
    table = pd.DataFrame(TOOLS[tool].use(result, study))
    if "arm" in table:
        table = table.sort_values("arm", key=lambda arm: arm.astype(str), kind="stable")
    elif "group" in table:
        table = table.sort_values("group", key=lambda group: group.astype(str), kind="stable")
    table = table.select_dtypes("number").astype(float).reset_index(drop=True)
    if "time" in table:
        table["time"] /= study.unit
    return table


@cache
def answer(cell, study=ORIGINAL):
    return numbers(fitted(cell.model, cell.weights, study), cell.tool, study)


def assert_same(got, want, relative=RELATIVE, absolute=ABSOLUTE):
    assert want.size
    assert list(got.columns) == list(want.columns)
    for column in want:
        np.testing.assert_allclose(
            got[column], want[column], relative, absolute, err_msg=str(column)
        )
