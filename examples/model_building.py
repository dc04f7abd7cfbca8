"""Build and check a model for primary biliary cholangitis, then score it on new patients."""

import survform as sf

pbc = sf.datasets.load("pbc")
trial, later = pbc[pbc["id"] <= 312], pbc[pbc["id"] > 312].dropna(subset=["protime"])
response = "Surv(time / 365.25, status == 2)"

# The null model's martingale residuals show the shape of an effect: bilirubin needs a log.
null = sf.coxph(f"{response} ~ 1", trial)
null.plot_residuals("martingale", against="bili").figure.savefig("pbc_bilirubin.png")

candidates = "age + sex + edema + log(bili) + log(albumin) + log(protime) + factor(trt)"
fit = sf.step(sf.coxph(f"{response} ~ {candidates}", trial), k=3)
print(fit.history, fit, sep="\n\n", end="\n\n")

print("Is age linear?")
print(sf.anova(fit, fit.update(". ~ . - age + ns(age, df = 3)")), end="\n\n")
print(sf.cox_zph(fit), end="\n\n")
print("Largest influence on each coefficient, in standard errors")
print(fit.residuals("dfbetas").abs().max(), end="\n\n")
fit.plot_fit().figure.savefig("pbc_fit.png")

print(sf.concordance(fit, later), sf.brier(fit, [2, 5], later), sep="\n\n")
