"""Plausible wrong arguments get an error of survform's that names them."""

import numpy as np
import pytest

import survform as sf

Y = "Surv(time, status) ~ "


def test_the_estimator_refuses_two_sets_of_weights(veteran):
    estimators = pytest.importorskip("survform.sklearn")
    model = estimators.SurvivalEstimator("karno", options={"weights": sf.Survey("age")})
    with pytest.raises(sf.OptionError, match="Both sample_weight and"):
        model.fit(veteran, veteran[["time", "status"]], sample_weight=np.ones(len(veteran)))
