"""A trial report: curves, tests, effect sizes, and a table and figures for the paper."""

from pathlib import Path

import survform as sf

veteran = sf.datasets.load("veteran")
veteran["arm"] = veteran["trt"].map({1: "standard", 2: "test"})

curves = sf.survfit("Surv(time, status) ~ arm", veteran, conf_type="log-log")
test = sf.survdiff("Surv(time, status) ~ arm + strata(celltype)", veteran)
print(curves, test, sep="\n\n", end="\n\n")
print("Difference in mean days alive in the first year")
print(curves.compare("rmst", 365).round(3).to_string(index=False), end="\n\n")

fit = sf.coxph("Surv(time, status) ~ arm + celltype + I(karno / 10) + I(age / 10)", veteran)
labels = {"arm": "Treatment", "celltype": "Cell type"}
labels |= {"I(karno/10)": "Karnofsky, per 10", "I(age/10)": "Age, per 10 years"}
table = sf.regression_table(fit, univariable=True, labels=labels)
print(table)

Path("trial_table.html").write_text(table.as_html(), encoding="utf-8")
Path("trial_table.tex").write_text(table.as_latex(), encoding="utf-8")
ax = curves.plot(
    pvalue=test,
    median=True,
    labels=["Standard", "Test"],
    xlim=(0, 600),
    xlabel="Days from randomisation",
)
ax.figure.savefig("trial_curves.png", dpi=150)
fit.plot_forest(labels=labels).figure.savefig("trial_forest.png", dpi=150)
