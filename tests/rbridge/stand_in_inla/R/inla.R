# Like INLA 23.04, it reads each f() from the text of terms(), and ignores control.fixed$mean.
inla <- function(formula, data, ...) {
  labels <- attr(terms(formula), "term.labels")
  is_random <- startsWith(labels, "f(")
  scope <- c(data, f = function(group, ...) list(group = group, ...))
  terms <- lapply(labels[is_random], function(f) eval(str2lang(f), scope, environment(formula)))
  received <- list(columns = labels[!is_random], terms = terms, data = data, ...,
                   priors = lapply(terms, function(term) term$hyper$prec$prior))
  options(inla.received = received)
  if (is.null(received$scale)) getOption("inla.answer") else known_variances(received)
}

inla.read.graph <- function(graph) as.matrix(graph)

# The covariance of an intrinsic model that is constrained, and scaled if it was asked to be.
intrinsic <- function(precision, rank, term) {
  stopifnot(term$constr)
  parts <- eigen(precision, symmetric = TRUE)
  root <- t(t(parts$vectors[, seq_len(rank)]) / sqrt(parts$values[seq_len(rank)]))
  tcrossprod(root) / if (isTRUE(term$scale.model)) exp(mean(log(rowSums(root^2)))) else 1
}

# That of one replicate at a precision of one, as INLA's manual defines it. Maps are connected.
unit_covariance <- function(term, size, internal) {
  besag <- function() intrinsic(diag(rowSums(term$graph)) - term$graph, size - 1, term)
  walk <- function(k) intrinsic(crossprod(diff(diag(size), differences = k)), size - k, term)
  switch(term$model, iid = diag(size), besag = besag(), rw1 = walk(1), rw2 = walk(2),
         bym2 = plogis(internal) * besag() + plogis(-internal) * diag(size),
         ar1 = toeplitz((2 * plogis(internal) - 1)^(seq_len(size) - 1)))
}

# The exact posterior of a Fay-Herriot model with one term, by dense algebra on a grid.
known_variances <- function(received) {
  term <- received$terms[[1]]
  x <- as.matrix(received$data[received$columns])
  y <- received$data$y - received$offset
  size <- max(term$group, term$values, nrow(term$graph))
  series <- if (is.null(term$replicate)) 1 else term$replicate
  count <- size * max(series)
  rows <- diag(count)[(series - 1) * size + term$group, ]
  line <- matrix(seq_len(count) - (count + 1) / 2)[, term$model == "rw2", drop = FALSE]
  log_prior <- function(log_precision) NULL
  body(log_prior) <- str2lang(gsub("^expression:|;$", "", received$priors[[1]]))
  # Both priors of a second parameter are beta distributions of its inverse logit.
  second <- c(term$hyper$phi$param, term$hyper$rho$param)
  internal <- if (length(second)) qlogis(qbeta((1:20 - 0.5) / 20, second[1], second[2])) else 0
  grid <- expand.grid(log_precision = seq(-8, 12, by = 0.1), internal = internal)
  points <- do.call(c, lapply(internal, function(internal) {
    parts <- eigen(diag(max(series)) %x% unit_covariance(term, size, internal), symmetric = TRUE)
    root <- cbind(line, t(t(parts$vectors) * sqrt(pmax(parts$values, 0))))
    design <- cbind(x, rows %*% root)
    score <- crossprod(design, received$scale * y)
    back <- as.matrix(Matrix::bdiag(diag(ncol(x)), root))
    lapply(unique(grid$log_precision), function(log_precision) {
      prior <- c(unlist(received$control.fixed$prec[received$columns]), rep(0, ncol(line)),
                 rep(exp(log_precision), count))
      covariance <- solve(crossprod(design, received$scale * design) + diag(prior))
      mean <- drop(covariance %*% score)
      evidence <- count * log_precision + determinant(covariance)$modulus + sum(score * mean)
      first <- drop(back %*% mean)
      list(log = log_prior(log_precision) + evidence / 2, first = first,
           second = rowSums(back %*% covariance * back) + first^2)
    })
  }))
  part <- function(name) sapply(points, `[[`, name)
  weight <- proportions(exp(part("log") - max(part("log"))))
  mean <- drop(part("first") %*% weight)
  found <- data.frame(mean = mean, sd = sqrt(drop(part("second") %*% weight) - mean^2))
  fixed <- seq_len(ncol(x))
  marginals <- list("Log precision for g1" = cbind(grid$log_precision, weight))
  title <- c(bym2 = "Logit phi for g1", ar1 = "Rho_intern for g1")[term$model]
  if (!is.na(title)) marginals[[title]] <- cbind(grid$internal, weight)
  effects <- found[-fixed, ]
  if (term$model == "bym2") effects <- rbind(effects, NA * effects) # The spatial parts
  list(summary.fixed = found[fixed, ], summary.random = list(g1 = effects),
       internal.marginals.hyperpar = marginals)
}

inla.emarginal <- function(fun, marginal) {
  sum(fun(marginal[, 1]) * marginal[, 2]) / sum(marginal[, 2])
}
