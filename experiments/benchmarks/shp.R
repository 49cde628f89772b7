# Fit each row of "values" by TMB, and write each fit's seconds and log likelihood to "results".
library(TMB)
values <- as.matrix(read.table("values"))
coords <- as.matrix(read.table("coords"))
apart <- as.matrix(dist(coords))
n <- nrow(apart)
spacing <- mean(apply(apart + diag(Inf, n), 1, min))
radius <- sqrt(mean(rowSums(scale(coords, scale = FALSE)^2)))
centre <- -2 * log(max(radius / 2, 2 * spacing))
lower <- c(-Inf, -Inf, log(1e-4), -2 * log(300 * radius), -2 * log(30 * radius))
upper <- c(Inf, Inf, log(50), -2 * log(spacing / 10), -2 * log(spacing))
rate <- -2 * log(2 * spacing)

compiling <- system.time({
  compile("shp.cpp", "-O2", framework = "TMBad", safebounds = FALSE)
  dyn.load(dynlib("shp"))
  model <- MakeADFun(
    list(y = values[1, ], squared = apart^2, centre = centre),
    list(beta = 0, log_sigma2 = 0, log_tau2 = 0, log_phi_z = rate, log_phi_alpha = rate,
         alpha = numeric(n)),
    random = "alpha", DLL = "shp", silent = TRUE
  )
})[["elapsed"]]

fit <- function(y) {
  start <- c(median(y), log(var(y)), 0, rate, rate)
  model$env$data$y <- as.numeric(y)
  model$env$value.best <- Inf
  model$env$last.par.best[] <- model$env$last.par[] <- c(start, numeric(n))
  began <- Sys.time()
  found <- try(silent = TRUE, suppressWarnings(nlminb(
    start, model$fn, model$gr, lower = lower, upper = upper, control = list(rel.tol = 1e-5)
  )))
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  height <- if (is.list(found)) (found$par[5] - centre)^2 / 8 - found$objective else NaN
  c(seconds, height, compiling)
}
write.table(t(apply(values, 1, fit)), "results", row.names = FALSE, col.names = FALSE)
