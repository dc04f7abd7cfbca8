"""Does the treatment, or the Karnofsky score, predict survival in the veterans' trial?"""

import survform as sf

veteran = sf.datasets.load("veteran")
fit = sf.coxph("Surv(time, status) ~ trt + age + strata(celltype)", veteran)
print(fit.summary(), end="\n\n")
print(sf.anova(fit, fit.update(". ~ . + karno"), test="score"))
