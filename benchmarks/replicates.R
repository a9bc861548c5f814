# The weighted Gini's error under replicate weights, by the packages survey and laeken.
# Reads a table of x, w and the replicates from the file named, and prints: seconds, the standard error.

suppressMessages(library(survey))
table <- read.csv(commandArgs(TRUE)[1])
design <- svrepdesign(data = table[1], weights = table$w, repweights = table[-(1:2)], type = "bootstrap",
                      combined.weights = TRUE, mse = TRUE)
gini <- function(w, data) laeken::gini(data$x, w)$value / 100
invisible(gini(table$w, table))
seconds <- system.time(result <- withReplicates(design, gini))[["elapsed"]]
cat(sprintf("%.6f %.17g", seconds, SE(result)))
