"""Running a batch of cases on each side."""

import json
import subprocess
import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf
from tests.against_r import ours


@dataclass
class Outcome:
    """Flat arrays by name, and the messages of what was refused. "fit" stands for everything."""

    values: dict = field(default_factory=dict)
    errors: dict = field(default_factory=dict)
    warnings: list = field(default_factory=list)
    crashes: dict = field(default_factory=dict)

    def error(self, name):
        return self.errors.get(name, "" if name in self.values else self.errors.get("fit", ""))

    def warned(self, *phrases):
        return any(phrase in message for message in self.warnings for phrase in phrases)


def from_survform(case):
    """Any other exception or warning than the package's own is a crash."""
    outcome = Outcome()

    def attempt(name, function):
        try:
            function()
        except sf.SurvformError as error:
            outcome.errors[name] = str(error)
        except Exception as error:
            outcome.crashes[name] = repr(error)

    def everything():
        for name, function in getattr(ours, case.family)(case):
            attempt(name, lambda n=name, f=function: outcome.values.update({n: _flat(f())}))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", sf.SurvformWarning)
        attempt("fit", everything)
    outcome.warnings = list(dict.fromkeys(str(warning.message) for warning in caught))
    return outcome


def _flat(values):
    return np.asarray(values, dtype=float).ravel()


def _plain(value):
    if isinstance(value, pd.DataFrame):
        return value.astype(object).where(value.notna(), None).to_dict("records")
    return value.tolist()


def _line(case):
    used = np.flatnonzero(case.data.index.isin(case.used.index)) + 1
    derived = {"new": case.new, "times": case.times, "used": used}
    return json.dumps(vars(case) | derived, default=_plain) + "\n"


def _read(line):
    reply, outcome = json.loads(line), Outcome()
    outcome.warnings = reply["warnings"]
    for name, value in dict(reply["answers"]).items():
        if isinstance(value, dict):
            outcome.errors[name] = value["error"][0]
        else:
            outcome.values[name] = _flat(["nan" if v == "NA" else v for v in value])
    return outcome


def from_r(cases):
    """One R process for the batch, and another for the rest if a case brings R down."""
    with tempfile.TemporaryDirectory() as folder:
        given, answers = Path(folder, "cases"), Path(folder, "answers")
        given.write_text("".join(map(_line, cases)))
        answers.touch()
        script = Path(__file__).with_name("theirs.R")
        done = subprocess.run(["Rscript", script, given, answers], capture_output=True, text=True)
        outcomes = [_read(line) for line in answers.read_text().splitlines()]
    if len(outcomes) < len(cases):
        if "Execution halted" in done.stderr:
            raise RuntimeError(done.stderr)
        outcomes.append(Outcome(errors={"fit": "R crashed"}))
    rest = cases[len(outcomes) :]
    return outcomes + (from_r(rest) if rest else [])
