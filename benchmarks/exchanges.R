# An exact D plan from a matrix of doubles: Rscript exchanges.R FOLDER N P RUNS SECONDS PACKAGE
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[6], character.only = TRUE))
folder <- arguments[1]
n <- as.integer(arguments[2])
p <- as.integer(arguments[3])
runs <- as.integer(arguments[4])
seconds <- as.numeric(arguments[5])
rows <- matrix(readBin(file.path(folder, "rows"), "double", n * p), n, p, byrow = TRUE)
set.seed(0)
start <- Sys.time()
elapsed <- function() as.numeric(Sys.time() - start, units = "secs")

if (arguments[6] == "OptimalDesign") {
  # A ceiling that no plan reaches spares od_KL the approximate optimum.
  found <- od_KL(rows, runs, Phi.app = 1e9, t.max = seconds, echo = FALSE, track = FALSE)
  chosen <- rep(seq_len(n), found$w.best)
} else {
  # optFederov has no time limit, so it starts afresh until the time is up. A start can be singular.
  best <- -Inf
  table <- as.data.frame(rows)
  while (elapsed() < seconds || (best == -Inf && elapsed() < 10 * seconds)) {
    found <- try(optFederov(~ . - 1, table, runs, nRepeats = 1), silent = TRUE)
    if (!inherits(found, "try-error") && found$D > best) {
      best <- found$D
      chosen <- found$rows
    }
  }
}
writeBin(c(elapsed(), chosen), file.path(folder, "answer"))
