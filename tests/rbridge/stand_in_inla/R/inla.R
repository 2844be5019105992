inla <- function(formula, ...) {
  options(inla.received = list(formula = formula, ...))
  getOption("inla.answer")
}

inla.emarginal <- function(fun, marginal) {
  sum(fun(marginal[, 1]) * marginal[, 2]) / sum(marginal[, 2])
}
