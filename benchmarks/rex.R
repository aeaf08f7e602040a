# Times od_REX on a matrix of doubles: Rscript rex.R FOLDER N P CRITERION CAP REPEATS
suppressMessages(library(OptimalDesign))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
n <- as.integer(arguments[2])
p <- as.integer(arguments[3])
rows <- matrix(readBin(file.path(folder, "rows"), "double", n * p), n, p, byrow = TRUE)
run <- function(matrix, cap) {
  od_REX(matrix, crit = arguments[4], eff = 0.999999, t.max = cap, echo = FALSE, track = FALSE)
}
invisible(run(rbind(diag(3), 1, 1:3), 1))  # compiles the package's functions before timing
times <- c()
while (length(times) < as.integer(arguments[6]) && sum(times) < as.numeric(arguments[5]) / 2) {
  set.seed(length(times))
  start <- Sys.time()
  weights <- run(rows, as.numeric(arguments[5]))$w.best
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
writeBin(c(median(times), weights), file.path(folder, "answer"))
