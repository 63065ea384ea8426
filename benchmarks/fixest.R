# Seconds for fixest's fastest of several fits with CR1, then the slopes' standard errors.
# Arguments: a file of doubles by column, the columns' names, the formula and the clusters.
suppressMessages(library(fixest))
arguments <- commandArgs(trailingOnly = TRUE)
names <- strsplit(arguments[2], ",")[[1]]
values <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
data <- as.data.frame(matrix(values, ncol = length(names), dimnames = list(NULL, names)))
for (label in names[!grepl("^(x|y$)", names)]) data[[label]] <- as.integer(data[[label]])
setFixest_nthreads(parallel::detectCores())
run <- function() {
  fit <- feols(as.formula(arguments[3]), data, cluster = arguments[4], fixef.rm = "none", lean = TRUE)
  se(fit)
}
seconds <- min(replicate(5, system.time(run())[["elapsed"]]))
cat(seconds, format(run(), digits = 15))
