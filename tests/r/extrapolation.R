source("tests/r/freeze.R")
suppressMessages(library(flexsurv))

# As in tests/models/parametric/test_extrapolation.py.
colon <- subset(dataset("colon"), etype == 2 & rx != "Lev")
colon <- transform(colon, years = time / 365.25, treated = as.numeric(rx != "Obs"))
colon$rate <- 0.01 * exp(0.08 * (colon$age + colon$years - 60))
arms <- data.frame(treated = 0:1, node4 = 1)
times <- c(1, 3, 12)
tight <- list(reltol = 1e-14, maxit = 2000)

described <- function(fit) {
  at <- function(type) summary(fit, arms, type = type, t = times, ci = FALSE, tidy = TRUE)$est
  list(loglik = fit$loglik, survival = at("survival"), hazard = at("hazard"))
}
formula <- Surv(years, status) ~ treated + node4
excess <- lapply(c(weibull = "weibull", lnorm = "lnorm", llogis = "llogis", gompertz = "gompertz"),
  function(dist) described(flexsurvreg(formula, data = colon, dist = dist, bhazard = rate,
    control = tight)))
varying <- lapply(c(hazard = "hazard", odds = "odds", probit = "normal"), function(scale)
  described(flexsurvspline(Surv(years, status) ~ treated + node4 + gamma1(treated) + gamma1(node4),
    data = colon, k = 1, scale = scale, control = tight)))
freeze("extrapolation", list(excess = excess, varying = varying))
