"""One quantity of one case, from both sides."""

from dataclasses import dataclass, replace

import numpy as np

from tests.against_r.draws import Case
from tests.against_r.outcomes import Outcome

RTOL = 1e-6


def unequal(got, want, rtol=RTOL):
    """Which elements differ. Beside the largest, a very small one need have no digits right."""
    floor = 1e-9 + 0.1 * rtol * np.abs(want[np.isfinite(want)]).max(initial=0.0)
    return ~np.isclose(got, want, rtol=rtol, atol=floor, equal_nan=True)


def same(got, want, rtol=RTOL):
    got, want = np.ravel(got), np.ravel(want)
    return got.shape == want.shape and not unequal(got, want, rtol).any()


@dataclass
class Comparison:
    case: Case
    name: str
    ours: Outcome
    theirs: Outcome

    @property
    def got(self):
        return self.ours.values.get(self.name)

    @property
    def want(self):
        return self.theirs.values.get(self.name)

    @property
    def crash(self):
        return self.ours.crashes.get(self.name) or (self.name == "fit" and self.ours.crashes)

    @property
    def aligned(self):
        return self.got is not None and self.want is not None and len(self.got) == len(self.want)

    @property
    def agrees(self):
        """The same numbers, a refusal from both, or a warning from both of no finite maximum."""
        if self.ours.error(self.name) and self.theirs.error(self.name):
            return True
        if self.name == "fit":
            diverged = self.theirs.warned("infinite", "did not converge", "Ran out of iterations")
            return diverged and not self.ours.values.get("converged", 1)
        return self.aligned and same(self.got, self.want)

    def about(self, name):
        return replace(self, name=name)

    def apart_from(self, where):
        """The comparison as if the marked elements agreed."""
        values = self.theirs.values | {self.name: np.where(where, self.got, self.want)}
        return replace(self, theirs=replace(self.theirs, values=values))

    def differs_only(self, where):
        """Whether all the elements that differ are among those marked."""
        return self.aligned and not (unequal(self.got, self.want) & ~where).any()

    def __str__(self):
        lines = [f"{self.case.family} {self.name}: {self.case}"]
        shown = np.flatnonzero(unequal(self.got, self.want))[:4] if self.aligned else slice(4)
        for label, side in (("ours", self.ours), ("R", self.theirs)):
            values = side.values.get("params" if self.name == "fit" else self.name)
            text = side.error(self.name) if values is None else f"{values[shown]} of {len(values)}"
            notes = [message[:40] for message in side.warnings if "independent" not in message]
            lines.append(f"    {label}: {text[:150]} {notes or ''}")
        return "\n".join([*lines, f"    at {shown} {self.crash or ''}"])
