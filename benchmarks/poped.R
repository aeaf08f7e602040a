# PopED's best single schedule of three samples for warfarin, stated as differential equations.
# Usage: Rscript poped.R FOLDER. Writes the seconds and the times to FOLDER/answer, as doubles.
library(PopED)
library(deSolve)

rates <- function(time, amounts, p) {
  absorbed <- p[["KA"]] * amounts[1]
  list(c(-absorbed, absorbed - p[["CL"]] / p[["V"]] * amounts[2]))
}

concentrations <- function(model_switch, xt, parameters, poped.db) {
  times <- sort(unique(c(0, xt)))
  amounts <- ode(c(70, 0), times, rates, parameters, rtol = 1e-10, atol = 1e-10)
  list(y = cbind(amounts[match(xt, times), 3] / parameters[["V"]]), poped.db = poped.db)
}

own_parameters <- function(x, a, bpop, b, bocc) {
  c(CL = bpop[1] * exp(b[1]), V = bpop[2] * exp(b[2]), KA = bpop[3] * exp(b[3]))
}

study <- create.poped.database(
  ff_fun = concentrations, fg_fun = own_parameters, fError_fun = feps.prop,
  bpop = c(0.15, 8, 1), d = c(0.07, 0.02, 0.6), sigma = 0.01,
  groupsize = 32, xt = c(1, 8, 72), minxt = 0.5, maxxt = 120
)

set.seed(0)
seconds <- system.time(found <- poped_optim(study, opt_xt = TRUE))[["elapsed"]]
writeBin(c(seconds, found$poped.db$design$xt), file.path(commandArgs(TRUE)[1], "answer"))
