source("tests/r/freeze.R")
values <- list()

curves <- survfit(Surv(time, status) ~ trt, veteran)
at <- summary(curves, times = c(100, 365))
stratified <- Surv(time, status) ~ factor(trt) + strata(celltype)
values$trial <- list(
  median = unname(summary(curves)$table[, c("median", "0.95LCL", "0.95UCL")]),
  survival = cbind(at$surv, at$lower, at$upper)[c(1, 3, 2, 4), ],
  ratio = unname(summary(coxph(stratified, veteran))$conf.int[, c(1, 3, 4)]),
  pvalue = survdiff(stratified, veteran)$pvalue)

etime <- with(mgus2, ifelse(pstat == 1, ptime, futime))
cause <- with(mgus2, ifelse(pstat == 1, 1, 2 * death))
causes <- cmprsk::cuminc(etime, cause, mgus2$sex)
values$causes <- list(incidence = c(cmprsk::timepoints(causes, 120)$est), pvalue = unname(causes$Tests[, "pv"]))

# Each effect within levels is a coefficient of the same model, written as nested.
limits <- function(fit, rows) unname(summary(fit)$conf.int[rows, c(1, 3, 4)])
nested <- coxph(Surv(time, status) ~ celltype / factor(trt) + splines::ns(karno, 3), veteran)
x <- model.matrix(nested, data = data.frame(celltype = veteran$celltype[1], trt = 1, karno = c(40, 75)))
d <- x[2, ] - x[1, ]
slopes <- coxph(Surv(time, status) ~ factor(trt) / I(karno / 10), veteran)
values$contrasts <- list(
  within = limits(nested, 7:10), slopes = limits(slopes, 2:3),
  spline = exp(sum(d * coef(nested)) + c(0, -1, 1) * qnorm(0.975) * sqrt(c(d %*% vcov(nested) %*% d))))
freeze("reports", values)
