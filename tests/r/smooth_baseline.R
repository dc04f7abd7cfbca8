source("tests/r/freeze.R")

# Pooled logistic regression, by glm on a row for each patient and month.
d <- dataset("veteran")
d$celltype <- factor(d$celltype, c("squamous", "smallcell", "adeno", "large"))
d$month <- pmin(ceiling(d$time / 30), 20)
long <- d[rep(seq_len(nrow(d)), d$month), ]
long$period <- sequence(d$month)
long$y <- long$status * (long$period == long$month)

fits <- lapply(list(
  c("karno + age", "period + I(period^2)", "logit"),
  c("karno", "ns(period, 3)", "cloglog"),
  c("karno + trt", "trt * (period + I(period^2))", "logit"),
  c("karno", "celltype * log(period)", "logit"),
  c("age + offset(-karno / 30)", "celltype:period", "cloglog"),
  c("age", "poly(period, 2) + karno:factor(trt):I(period > 3)", "logit"),
  c("karno", "1", "logit")), function(case) {
  formula <- as.formula(paste("y ~", case[1], "+", case[2]))
  fit <- glm(formula, binomial(case[3]), long, control = list(epsilon = 1e-13, maxit = 500))
  new <- d[rep(100, 4), ]
  new$period <- 1:4
  link <- predict(fit, new, se.fit = TRUE)
  list(formula = case[1], baseline = case[2], link = case[3], params = sort(unname(coef(fit))),
    bse = sort(unname(sqrt(diag(vcov(fit))))), llf = c(logLik(fit)), aic = AIC(fit),
    hazard = unname(fit$family$linkinv(link$fit)),
    hazard_se = unname(link$se.fit * fit$family$mu.eta(link$fit)))
})
freeze("smooth_baseline", list(fits = fits))
