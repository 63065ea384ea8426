# Arguments: a package, a file of doubles (y, the clusters, then X by columns), and the rows.
# Prints the seconds that CR2 takes with its degrees of freedom, then the slopes' standard errors.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
values <- readBin(arguments[2], "double", file.size(arguments[2]) / 8)
values <- matrix(values, nrow = as.integer(arguments[3]))

standard_errors <- function(values) {
  y <- values[, 1]
  cluster <- values[, 2]
  X <- values[, -(1:2)]
  if (arguments[1] == "estimatr") {
    lm_robust(y ~ X, clusters = cluster, se_type = "CR2")$std.error[-1]
  } else {
    coef_test(lm(y ~ X), vcov = "CR2", cluster = cluster)$SE[-1]
  }
}

invisible(standard_errors(values[1:200, 1:4]))  # warm-up
seconds <- system.time(found <- standard_errors(values))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, found)), "\n")
