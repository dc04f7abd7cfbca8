source("tests/r/freeze.R")
suppressMessages(library(relsurv))

# The United States table, with calendar years that start on 1 January (type 3).
us <- dataset("us_rates")
rates <- array(us$rate / 365.25, c(110, 2, 81),
  list(age = 0:109, sex = c("male", "female"), year = 1940:2020))
attributes(rates) <- c(attributes(rates), list(type = c(2, 1, 3), class = "ratetable",
  cutpoints = list(0:109 * 365.25, NULL, as.Date(paste0(1940:2020, "-01-01")))))

# As in tests/population/conftest.py.
d <- transform(dataset("mgus2")[1:400, ], days = 30 * futime + id %% 7, years = age + id %% 10 / 10,
  entered = as.Date(paste0(dxyr, "-01-01")) + (37 * id) %% 365,
  gender = ifelse(sex == "M", "male", "female"), w = 1 + id %% 3)
times <- c(100, 365, 1826, 5000)
with_rates <- function(verb, ...) eval(substitute(verb(..., data = d, ratetable = rates,
  rmap = list(age = years * 365.25, year = entered, sex = gender))))
curves <- function(fit) c(fit$surv)
cells <- function(fit) {
  table <- fit$data[do.call(order, fit$data), ]
  list(table = unname(as.matrix(table[c("n", "event", "pyears", "expected")])), off = fit$offtable)
}
young <- subset(d, years < 75)
# relsurv takes one Euler step between times, so it is given every day.
seen <- times[-1]
net <- summary(rs.surv(Surv(days, death) ~ 1, young, ratetable = rates, method = "pohar-perme",
  rmap = list(age = years * 365.25, year = entered, sex = gender), add.times = 1:max(seen)), times = seen)

freeze("population", list(
  ederer = curves(with_rates(survexp, ~ sex, times = times)),
  hakulinen = curves(with_rates(survexp, days ~ sex, times = times)),
  conditional = curves(with_rates(survexp, days ~ sex, times = times, method = "conditional")),
  every_time = curves(with_rates(survexp, days ~ 1))[seq(1, 300, 20)],
  individual = unname(with_rates(survexp, days ~ 1, method = "individual.h"))[1:20],
  weighted = cells(with_rates(pyears, Surv(days, death) ~ sex, weights = w, data.frame = TRUE)),
  clocks = cells(with_rates(pyears, Surv(days / 3, days, death) ~
    tcut(years * 365.25, c(50, 70, 85, 95) * 365.25) + sex +
    tcut(entered, as.Date(c("1960-01-01", "1985-07-01", "2010-01-01"))), data.frame = TRUE)),
  net = list(time = seen, survival = net$surv, std_err = net$std.err)))
