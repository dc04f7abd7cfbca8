import matplotlib.pyplot as plt
import pytest

import survform as sf
from tests.distributed.samples import both, same_frames, table
from tests.support import close

DATA = table()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(exact, d) ~ 1", {}),
        ("Surv(stop, d) ~ g + s", {"weights": "k", "conf_type": "log-log"}),
        ("Surv(start, stop, d) ~ strata(z)", {"weights": "w", "start_time": 3}),
        ("Surv(start, stop, d, closed=TRUE) ~ z", {"estimator": "lai-ying"}),
        ("Surv(stop, d) ~ I(x > median(x))", {"id": "c", "estimator": "fleming-harrington"}),
    ],
)
def test_curves_are_those_in_memory(formula, options):
    got, want = both("survfit", formula, DATA, **options)
    assert str(got) == str(want)
    same_frames(got.to_frame(), want.to_frame())
    same_frames(got.at([0.5, 4, 10]), want.at([0.5, 4, 10]))
    same_frames(got.rmst(10), want.rmst(10))


def test_robust_curves_have_the_bands_test_and_patients_at_risk_of_those_in_memory():
    fits = both("survfit", "Surv(start, stop, d) ~ z + I(x > 0)", DATA, weights="w", cluster="c")
    same_frames(*(curves.bands(t_lower=3, t_upper=8) for curves in fits))
    texts = []
    for curves in fits:
        curves.plot(pvalue=True, at_risk=True, by="z")
        texts.append([text.get_text() for ax in plt.gcf().axes for text in ax.texts])
        plt.close()
    assert texts[0] == texts[1]
    assert any("robust" in text for text in texts[0])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(exact, d) ~ g + strata(s)", {"rho": 1, "weights": "k"}),
        ("Surv(month, d) ~ s + strata(z)", {"variance": "permutation", "trend": True}),
        ("Surv(start, stop, d) ~ z", {"weights": "w", "weighting": "peto-prentice"}),
    ],
)
def test_rank_tests_are_those_in_memory(formula, options):
    got, want = both("survdiff", formula, DATA, **options)
    assert str(got) == str(want)
    close(got.statistic, want.statistic, 1e-8)
    same_frames(got.variance, want.variance)
    same_frames(got.pairwise(), want.pairwise())


def test_results_from_a_cluster_are_those_in_memory_and_can_be_saved(cluster, tmp_path):
    formula = "Surv(stop, d) ~ g + cluster(c)"
    curves, tests = both("survfit", formula, DATA), both("survdiff", formula, DATA)
    same_frames(*(each.to_frame() for each in curves))
    same_frames(*(each.compare("survival", 10) for each in curves))
    close(*(each.statistic for each in tests), 1e-8)
    for got, want in (curves, tests):
        got.save(tmp_path / "result")
        assert str(sf.load(tmp_path / "result")) == str(want)
    with pytest.raises(sf.StorageError, match="Dask"):
        sf.load(tmp_path / "result").pairwise()
