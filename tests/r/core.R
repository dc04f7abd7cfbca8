source("tests/r/freeze.R")

designs <- c(
  "age * trt", "celltype * factor(trt)", "celltype/age", "age:celltype", "celltype:factor(trt)",
  "(age + karno + celltype)^2 - age:karno", "0 + celltype + factor(trt)", "age + age:celltype - 1",
  "karno %in% celltype + celltype", "I(age > 60) * karno", "ordered(celltype)",
  "C(celltype, contr.sum)", "C(celltype, helmert)", "relevel(celltype, 'large')",
  "cut(age, 4)", "cut(karno, c(10, 50, 99), right = FALSE, include.lowest = TRUE)",
  "interaction(trt, prior)", "poly(age, 3)", "poly(age, 2, raw = TRUE)", "ns(age, 4):factor(trt)",
  "ns(age, knots = c(50, 60), Boundary.knots = c(40, 70))", "bs(karno, df = 5, degree = 2)",
  "scale(age) + scale(karno, scale = FALSE)", "I(-2^2 + age %% 7 - age %/% 3 * 2)",
  "round(age / 8, 1) + pmax(age, karno) + log(age, 2) + as.numeric(celltype)",
  "ifelse(!age > 60 | karno %in% 30:50, median(karno), sd(age))")
rows <- c(1, 20, 50, 70, 100, 137)
values <- list(designs = lapply(designs, function(text)
  list(formula = text, matrix = unname(model.matrix(as.formula(paste("~", text)), veteran)[rows, ]))))

heart$w <- 1 + heart$id %% 3 / 2
fits <- list()
for (ties in c("efron", "breslow")) for (case in list(
  c("veteran", "Surv(time, status) ~ trt + age + strata(celltype)"),
  c("lung", "Surv(time, status) ~ age * sex + factor(ph.ecog) + offset(wt.loss / 100)"),
  c("rats", "Surv(time, status) ~ rx + sex + cluster(litter)"),
  c("heart", "Surv(start, stop, event) ~ age + transplant + strata(surgery) + cluster(id)"))) {
  data <- get(case[1])
  fit <- coxph(as.formula(case[2]), data, ties = ties, weights = data[["w"]], eps = 1e-11)
  fits[[length(fits) + 1]] <- list(
    data = case[1], formula = case[2], ties = ties, params = unname(coef(fit)), cov = unname(vcov(fit)),
    loglik = fit$loglik, wald = c(fit$wald.test), score = c(if (is.null(fit$rscore)) fit$score else fit$rscore),
    concordance = unname(fit$concordance[c("concordance", "std")]))
}
values$fits <- fits
fit <- coxph(Surv(time, status) ~ trt + celltype + karno * age, veteran)
values$anova <- anova(fit)$loglik
values$drop1 <- drop1(fit)$AIC[-1]
freeze("core", values)
