# The paper's method: rgamma, then a kernel over combn.
# Reads lines "population|index|n|replicates" and prints for each: seconds, mean estimate, its standard error.

numbers <- function(form) as.numeric(strsplit(sub("^[^:]*:?", "", form), ",")[[1]])

sampler <- function(form) {
  p <- numbers(form)
  if (startsWith(form, "gamma")) function(n) rgamma(n, p[1])
  else function(n) rgamma(n, p[1] / p[3])^(1 / p[3]) / p[2]
}

# The kernel, its order and its bound.
index <- function(form) {
  p <- numbers(form)
  switch(sub(":.*", "", form),
    "gini" = list(function(x) abs(x[1] - x[2]), 2, 1),
    "scv" = list(function(x) (x[1] - x[2])^2 / (x[1] + x[2]), 2, 1),
    "product" = list(function(x) x[1] * x[2] / (x[1] + x[2]), 2, 0.25),
    "maximum" = list(max, 2, 1),
    "minimum" = list(min, 2, 0.5),
    "power" = list(function(x) sum(x^p) * sum(x)^(1 - p), 2, max(1, 2^(1 - p))),
    "asymmetric" = list(function(x) prod(x^p) / sum(x)^(sum(p) - 1), 2, prod(p^p) / sum(p)^sum(p)),
    "mth-gini" = list(function(x) x[p] - x[1], p, 1),
    "extended-gini" = list(function(x) x[p[3]] - x[p[2]], p[1], 1),
    "linear-order" = list(function(x) sum(p * x), length(p), 1)
  )
}

input <- file("stdin")
lines <- readLines(input)
close(input)

for (line in lines) {
  cell <- strsplit(line, "|", fixed = TRUE)[[1]]
  draw <- sampler(cell[1])
  spec <- index(cell[2])
  n <- as.integer(cell[3])
  set.seed(1)
  one <- function() {
    x <- sort(draw(n))  # combn then gives ordered tuples, and no kernel has to sort
    mean(combn(x, spec[[2]], spec[[1]])) / (spec[[2]] * spec[[3]] * mean(x))
  }
  started <- Sys.time()
  values <- replicate(as.integer(cell[4]), one())
  seconds <- as.numeric(Sys.time() - started, units = "secs")
  cat(seconds, mean(values), sd(values) / sqrt(length(values)), "\n")
}
