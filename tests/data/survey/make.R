# Simulates a small survey, and records what R's survey package gives on it. Run it in this folder.
suppressMessages(library(survey))
set.seed(1)
psu <- rep(1:15, sample(3:7, 15, replace = TRUE))
stratum <- c(1, 1, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 4, 5)[psu]
n <- length(psu)
d <- data.frame(
  income = round(100 * rgamma(n, 3) * rgamma(15, 6)[psu]), weight = round(runif(n, 5, 40), 1), psu, stratum,
  size = c(9, 4, 30, 12, 1)[stratum], group = sample(c("a", "b", "c"), n, replace = TRUE),
  inside = as.integer(psu %% 3 != 0 & runif(n) < 0.8), merged = pmin(stratum, 4), pair = pmin((psu + 1) %/% 2, 7)
)
d$half <- ifelse(d$psu == 15, 14, d$psu)

gini <- function(w, data) {
  x <- data$income
  sum(outer(w, w) * abs(outer(x, x, "-"))) / (2 * sum(w) * sum(w * x))
}
ustat <- function(w, data) gini(w, data) * sum(w)^2 / (sum(w)^2 - sum(w^2))
theil <- function(w, data) {
  r <- data$income / weighted.mean(data$income, w)
  weighted.mean(r * log(r), w)
}
top <- function(w, data) {
  o <- order(data$income)[w[order(data$income)] > 0]
  1 - approx(c(0, cumsum(w[o])) / sum(w), c(0, cumsum((w * data$income)[o])) / sum(w * data$income), 0.8)$y
}
scv <- function(w, data) {
  x <- data$income
  sum(outer(w, w) * outer(x, x, "-")^2 / outer(x, x, "+")) / (2 * sum(w) * sum(w * x))
}
between <- function(w, data) {
  means <- ave(w * data$income, data$group, FUN = sum) / ave(w, data$group, FUN = sum)
  theil(w, data.frame(income = means))
}
statistics <- list(gini = gini, ustat = ustat, theil = theil, top = top, scv = scv, between = between)

figures <- NULL
keep <- function(design, method, statistic, part, result) {
  figures <<- rbind(figures, data.frame(design, method, statistic, part, value = coef(result)[[1]], se = SE(result)[[1]]))
}
replicated <- function(name, design) {
  for (s in names(statistics)) {
    f <- statistics[[s]]
    keep(name, "jackknife", s, "all", withReplicates(design, f))
    keep(name, "jackknife", s, "domain", withReplicates(design, function(w, data) f(w * data$inside, data)))
    if (s != "between") {
      gap <- function(w, data) f(w * data$inside, data) - f(w * (data$group == "a"), data)
      keep(name, "jackknife", s, "difference", withReplicates(design, gap))
    }
  }
}
linearized <- function(name, design) {
  totals <- function(design) svytotal(~ one + income + xlogx, update(design, one = 1, xlogx = income * log(income)))
  formula <- quote(xlogx / income - log(income / one))
  keep(name, "delta", "theil", "all", svycontrast(totals(design), formula))
  keep(name, "delta", "theil", "domain", svycontrast(totals(subset(design, inside == 1)), formula))
}

designs <- list(
  clusters = list("fail", ids = ~psu), strata = list("fail", ids = ~psu, strata = ~merged),
  fpc = list("fail", ids = ~psu, strata = ~stratum, fpc = ~size),
  certainty = list("certainty", ids = ~psu, strata = ~stratum), adjust = list("adjust", ids = ~psu, strata = ~stratum)
)
for (name in names(designs)) {
  options(survey.lonely.psu = designs[[name]][[1]])
  design <- do.call(svydesign, c(designs[[name]][-1], list(weights = ~weight, data = d)))
  linearized(name, design)
  replicated(name, as.svrepdesign(design, type = if (name == "clusters") "JK1" else "JKn"))
}
by_rows <- list(
  weights = svydesign(ids = ~1, weights = ~weight, data = d),
  rows = svydesign(ids = ~1, strata = ~merged, weights = ~weight, data = d),
  implied = svydesign(ids = ~1, strata = ~merged, fpc = ~ I(100 * merged^2), data = d)
)
for (name in names(by_rows)) {
  linearized(name, by_rows[[name]])
  replicated(name, as.svrepdesign(by_rows[[name]], type = if (name == "weights") "JK1" else "JKn"))
}

pairs <- svydesign(ids = ~half, strata = ~pair, weights = ~weight, data = d)
fay <- unclass(weights(as.svrepdesign(pairs, type = "Fay", fay.rho = 0.3), "analysis"))
d <- cbind(d, rep = round(fay, 2))
for (kind in c("Fay", "BRR", "bootstrap", "successive-difference")) {
  rho <- if (kind == "Fay") 0.3
  replicated(kind, svrepdesign(data = d, weights = ~weight, repweights = "^rep", type = kind, rho = rho, mse = kind != "bootstrap"))
}
write.csv(d, "survey.csv", row.names = FALSE, quote = FALSE)
write.csv(figures, "figures.csv", row.names = FALSE, quote = FALSE)
