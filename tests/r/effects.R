source("tests/r/freeze.R")
suppressMessages({library(rms); library(car)})
values <- list()
veteran <- dataset("veteran")
veteran$celltype <- factor(veteran$celltype, c("squamous", "smallcell", "adeno", "large"))
veteran$arm <- factor(veteran$trt)
lung <- dataset("lung")

set.seed(1)
samples <- list(
  age = lung$age, karno = veteran$karno, few = round(rnorm(40), 2), tiny = round(rnorm(12), 2),
  floor = c(rep(0, 50), round(rexp(150), 2)), both = c(rep(0, 20), rep(9, 20), round(runif(60, 1, 8), 2)),
  nine = rep(1:9, 12))
values$knots <- lapply(samples, function(x) list(x = x, basis = lapply(3:7, function(k)
  unname(suppressWarnings(rcspline.eval(x, nk = k, inclx = TRUE))[which.max(x), ]))))
calls <- c("nsk(age, 3)", "nsk(age, df = 4, b = 0)", "nsk(age, knots = c(40, 60))", "nsk(age, 3, intercept = TRUE)",
           "nsk(age, knots = c(50, 60, 70), Boundary.knots = FALSE)", "nsk(age, 3, Boundary.knots = TRUE)")
values$nsk <- sapply(calls, function(text) unname(unclass(eval(str2lang(text), lung))[1:3, ]), simplify = FALSE)

fit <- coxph(Surv(time, status) ~ celltype * arm + karno, veteran, robust = TRUE)
paired <- function(adjust) summary(emmeans::contrast(emmeans::emmeans(fit, ~ celltype | arm), "revpairwise", adjust = adjust))
order <- c(1, 2, 4, 3, 5, 6) + rep(c(0, 6), each = 6)
values$pairs <- sapply(c("none", "holm", "bonferroni", "tukey"), function(adjust)
  unname(as.matrix(paired(adjust)[order, c("estimate", "SE", "p.value")])), simplify = FALSE)

tested <- function(table) unname(as.matrix(table[!rownames(table) %in% c("(Intercept)", "Log(scale)"), c(grep("Chisq$", names(table))[1], which(names(table) == "Df"))]))
options(contrasts = c("contr.sum", "contr.poly"))
veteran$old <- factor(veteran$age > 62)
values$types <- sapply(c("arm * celltype + karno", "arm * old * karno + celltype", "celltype * ns(age, 2)"), function(right) {
  fit <- do.call(coxph, list(as.formula(paste("Surv(time, status) ~", right)), veteran))
  list(lr2 = tested(Anova(fit, type = 2)), wald2 = tested(Anova(fit, type = 2, test.statistic = "Wald")),
       lr3 = tested(Anova(fit, type = 3)), wald3 = tested(Anova(fit, type = 3, test.statistic = "Wald")))
}, simplify = FALSE)
options(contrasts = c("contr.treatment", "contr.poly"))

table <- anova(cph(Surv(time, status) ~ rcs(karno, 3) * rcs(age, 3) + celltype + rcs(diagtime, 4) * arm, veteran, eps = 1e-10, iter.max = 50))
rows <- c(grep("^karno  ", rownames(table)) + 0:2, grep("^age  ", rownames(table)) + 0:2, grep("^celltype", rownames(table)),
          grep("^diagtime  ", rownames(table)) + 0:2, grep("^arm  ", rownames(table)) + 0:1)
values$variables <- unname(unclass(table)[rows, 1:2])

effect <- function(rows, right) {
  fit <- coxph(as.formula(paste("Surv(time, status) ~", right)), veteran[rows, ])
  c(fit$n, fit$nevent, unname(summary(fit)$conf.int["trt", c(1, 3, 4)]))
}
p <- function(by) {
  small <- coxph(Surv(time, status) ~ trt + karno * celltype + by, veteran)
  anova(small, coxph(Surv(time, status) ~ trt * by + karno * celltype, veteran))[2, 4]
}
values$subgroups <- list(
  rows = rbind(effect(TRUE, "trt + karno * celltype"),
               t(sapply(levels(veteran$celltype), function(s) effect(veteran$celltype == s, "trt + karno"), USE.NAMES = FALSE)),
               t(sapply(c(FALSE, TRUE), function(s) effect(veteran$old == s, "trt + karno * celltype")))),
  interaction = c(p(veteran$celltype), p(veteran$old)))
freeze("effects", values)
