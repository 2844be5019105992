# Like INLA 23.04, it reads each f() from the text of terms(), and ignores control.fixed$mean.
inla <- function(formula, ...) {
  labels <- attr(terms(formula), "term.labels")
  is_random <- startsWith(labels, "f(")
  f <- function(group, model, hyper) hyper$prec$prior
  priors <- lapply(labels[is_random], function(label) eval(str2lang(label)))
  received <- list(columns = labels[!is_random], priors = priors, ...)
  options(inla.received = received)
  if (is.null(received$scale)) getOption("inla.answer") else known_variances(received)
}

# The exact posterior of a Fay-Herriot model, by dense algebra on a grid of the log precision.
known_variances <- function(received) {
  x <- as.matrix(received$data[received$columns])
  y <- received$data$y - received$offset
  design <- cbind(x, diag(length(y)))
  log_prior <- function(log_precision) NULL
  body(log_prior) <- str2lang(gsub("^expression:|;$", "", received$priors[[1]]))
  grid <- seq(-8, 12, by = 0.1)
  points <- lapply(grid, function(log_precision) {
    prior <- c(unlist(received$control.fixed$prec[received$columns]),
               rep(exp(log_precision), length(y)))
    covariance <- solve(crossprod(design, received$scale * design) + diag(prior))
    score <- crossprod(design, received$scale * y)
    mean <- drop(covariance %*% score)
    evidence <- length(y) * log_precision + determinant(covariance)$modulus + sum(score * mean)
    list(log = log_prior(log_precision) + evidence / 2, first = mean,
         second = diag(covariance) + mean^2)
  })
  part <- function(name) sapply(points, `[[`, name)
  weight <- proportions(exp(part("log") - max(part("log"))))
  mean <- drop(part("first") %*% weight)
  found <- data.frame(mean = mean, sd = sqrt(drop(part("second") %*% weight) - mean^2))
  fixed <- seq_len(ncol(x))
  list(summary.fixed = found[fixed, ], summary.random = list(g1 = found[-fixed, ]),
       internal.marginals.hyperpar = list("Log precision for g1" = cbind(grid, weight)))
}

inla.emarginal <- function(fun, marginal) {
  sum(fun(marginal[, 1]) * marginal[, 2]) / sum(marginal[, 2])
}
