"""Run the manual's code, and write what it prints and draws into the pages.

    python docs/redraw.py [page.md ...]

A ``python`` block is followed by a ``text`` block with what it prints. As in a notebook, that
includes the value of its last expression, and warnings. If a picture from ``images/`` comes next,
it is the figure that the block drew. The tests check that the text is still true.
"""

import ast
import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd

import survform as sf

matplotlib.use("agg")
from matplotlib import pyplot

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(
    r"^```python\n(?P<code>(?s:.*?))^```\n(?:\n```text\n(?s:.*?)^```\n)?"
    r"(?P<picture>\n!\[.*\]\((?P<path>.*images/.*)\)\n)?",
    re.MULTILINE,
)
DISPLAY = ("display.precision", 4, "display.width", 100, "display.max_columns", 30)


def is_drawing(value):
    first = value.flat[0] if isinstance(value, np.ndarray) and value.size else value
    return isinstance(first, matplotlib.artist.Artist)


def printed(code, names):
    """Run a block, and return what a notebook would show of it."""
    body, out = ast.parse(code).body, io.StringIO()
    last = body.pop().value if isinstance(body[-1], ast.Expr) else ast.Constant(None)
    with (
        warnings.catch_warnings(record=True) as caught,
        contextlib.redirect_stdout(out),
        pd.option_context(*DISPLAY),
        np.printoptions(precision=4, legacy="1.25"),
    ):
        warnings.simplefilter("always", sf.SurvformWarning)
        exec(compile(ast.Module(body, []), "page", "exec"), names)
        value = eval(
            compile(ast.fix_missing_locations(ast.Expression(last)), "page", "eval"), names
        )
        if value is not None and not is_drawing(value):
            print(value)
    said = dict.fromkeys(
        f"Warning: {w.message}" for w in caught if issubclass(w.category, sf.SurvformWarning)
    )
    lines = [*(textwrap.fill(note, 100) for note in said), *out.getvalue().splitlines()]
    return "".join(f"{line.rstrip()}\n" for line in lines)


def refreshed(page, draw=False):
    """The page's text with today's output. With `draw`, its pictures are saved too."""
    names = {"__name__": "page"}

    def run(block):
        text = printed(block["code"], names)
        if draw and block["path"]:
            pyplot.savefig(page.parent / block["path"], dpi=90, bbox_inches="tight")
        pyplot.close("all")
        output = f"\n```text\n{text}```\n" if text else ""
        return f"```python\n{block['code']}```\n{output}{block['picture'] or ''}"

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        return BLOCK.sub(run, page.read_text("utf-8"))


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        page.write_text(refreshed(page, draw=True), "utf-8")
