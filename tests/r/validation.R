source("tests/r/freeze.R")
suppressMessages({library(riskRegression); library(cmprsk); library(prodlim)})
values <- list()

colon <- subset(dataset("colon"), etype == 2)
old <- colon[c(TRUE, FALSE), ]
new <- colon[c(FALSE, TRUE), ]
times <- c(900, 2200)
fits <- list(small = coxph(Surv(time, status) ~ node4, old, x = TRUE),
             full = coxph(Surv(time, status) ~ node4 + age + extent + rx, old, x = TRUE))
scores <- function(models, formula, data, times, ...) {
  s <- Score(models, formula, data, times = times, summary = "ipa", ...)
  brier <- s$Brier$score[model != "Null model"]
  gaps <- s$Brier$contrasts[reference != "Null model"]
  list(auc = s$AUC$score$AUC, auc_se = s$AUC$score$se, brier = brier$Brier, brier_se = brier$se,
       ipa = brier$IPA, auc_gap_se = s$AUC$contrasts$se, brier_gap = gaps$delta.Brier,
       brier_gap_se = gaps$se)
}
values$km <- scores(fits, Surv(time, status) ~ 1, new, times)
values$cox <- scores(fits, Surv(time, status) ~ age + surg, new, times, cens.model = "cox")

bmt <- dataset("bmt")
causes <- list(gray = FGR(Hist(t2, cause) ~ z1 + z8, bmt, cause = 2),
               cox = CSC(Hist(t2, cause) ~ z1 + z10, bmt, ties = "breslow"))
values$competing <- scores(causes, Hist(t2, cause) ~ 1, bmt, c(200, 1300), cause = 2)

# Calibration and net benefit, from their definitions.
risk <- 1 - c(summary(survfit(fits$full, new), times = 2200)$surv)
new <- transform(new, c = log(-log(1 - risk)), t = pmin(time, 2200), d = status * (time <= 2200))
knots <- quantile(new$c, c(0.1, 0.5, 0.9))
smooth <- coxph(Surv(t, d) ~ ns(c, knots = knots[2], Boundary.knots = knots[-2]), new)
gap <- abs(1 - c(summary(survfit(smooth, new), times = 2200)$surv) - risk)
slope <- coxph(Surv(t, d) ~ c, new, robust = TRUE)
values$calibration <- unname(c(mean(risk), coef(slope), mean(gap), quantile(gap, c(0.5, 0.9)), confint(slope)))
km <- function(rows) summary(survfit(Surv(time, status) ~ 1, new[rows, ], robust = TRUE), times = 2200)
group <- cut(risk, quantile(risk, 0:3 / 3), include.lowest = TRUE)
values$groups <- unname(t(sapply(levels(group), function(g) with(km(group == g), c(1 - surv, std.err)))))
values$benefit <- sapply(c(0.3, 0.5), function(p) with(km(risk >= p), mean(risk >= p) * (1 - surv - surv * p / (1 - p))))

risk <- c(predictRisk(causes$gray, bmt, 400))
cut <- with(bmt, crr(pmin(t2, 400), cause * (t2 <= 400), log(-log(1 - risk)), failcode = 2))
values$gray_slope <- unname(cut$coef)

pair <- function(x) c(x$concordance, sqrt(x$var))
values$timewt <- sapply(c("n", "S", "S/G", "n/G2", "I"), simplify = FALSE, function(w)
  pair(concordance(Surv(time, status) ~ karno + strata(celltype), veteran, weights = 1 + age %% 3, timewt = w)))
values$timewt_entry <- sapply(c("S", "I"), simplify = FALSE, function(w)
  pair(concordance(Surv(start, stop, event) ~ age + strata(surgery), heart, timewt = w)))
freeze("validation", values)
