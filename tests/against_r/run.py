"""Compare survform with R's survival and cmprsk on random cases.

    python -m tests.against_r.run --cases 3000 --seed 1

draws.py makes the cases, ours.py and theirs.R compute the same quantities, and known.py has the
differences that are understood. Any other is listed, and makes the exit status 1. To see one case
in full, give its number: ``--seed 1 --only 417``.
"""

import argparse
import sys
from collections import Counter

from tests.against_r import known
from tests.against_r.comparison import Comparison
from tests.against_r.draws import FAMILIES, draw
from tests.against_r.outcomes import from_r, from_survform

BATCH = 250


def comparisons(case, ours, theirs):
    """One for each quantity; or one for the whole fit, if a side has none or they differ."""
    whole = Comparison(case, "fit", ours, theirs)
    if not (ours.values and theirs.values) or not ours.values.get("converged", 1):
        return [whole]
    if "params" in ours.values and not whole.about("params").agrees:
        return [whole]
    names = [n for n in [*ours.values, *ours.errors, *ours.crashes] if n != "converged"]
    asked = [n for n in names if n in theirs.values or theirs.error(n) or n in ours.crashes]
    return [Comparison(case, name, ours, theirs) for name in asked]


def verdict(comparison):
    if comparison.crash:
        return "UNEXPLAINED"
    return "agree" if comparison.agrees else known.excuse(comparison) or "UNEXPLAINED"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--family", choices=sorted({f.__name__ for f in FAMILIES}))
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of the cases to run")
    given = parser.parse_args()
    numbers = given.only or range(given.cases)
    numbers = [k for k in numbers if given.family in (None, FAMILIES[k % len(FAMILIES)].__name__)]
    tally = Counter()
    for start in range(0, len(numbers), BATCH):
        cases = [draw(given.seed, number) for number in numbers[start : start + BATCH]]
        for case, theirs in zip(cases, from_r(cases), strict=True):
            for comparison in comparisons(case, from_survform(case), theirs):
                tally[found := verdict(comparison)] += 1
                if found == "UNEXPLAINED" or given.only:
                    print(f"{found}: {comparison}", flush=True)
    print(f"{len(numbers):,} cases, {tally.total():,} comparisons")
    for name, count in tally.most_common():
        print(f"{count:8,}  {name}")
    return int("UNEXPLAINED" in tally)


if __name__ == "__main__":
    sys.exit(main())
