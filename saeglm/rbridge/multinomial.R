# A multinomial `model` of fits.R. `y` has a column for each category. Those after the first have an
# equal run of the groupings and of the priors, and coefficients of their own for the one `x`.

category_of <- function(model) sort(rep_len(2:ncol(model$y), length(model$groups)))

jags_choices <- function(model, terms) {
  effects <- tapply(terms, category_of(model), paste, collapse = " + ")
  last <- seq_along(effects) * ncol(model$x)
  c("  for (i in 1:length(trials)) {\n    y[i, ] ~ dmulti(odds[i, ], trials[i]); odds[i, 1] <- 1",
    sprintf("    log(odds[i, %s]) <- inprod(x[i, ], coef[%d:%d]) + offset[i] + %s", names(effects),
            last - ncol(model$x) + 1, last, effects),
    "  }")
}

# A Poisson count for each row and category, with a free level for each row. The levels
# are effects of an enormous sd, since Laplace's method must integrate them out with the others.
fit_poisson_form <- function(model, wide = 1e5) {
  size <- model$trials
  category <- c(col(model$y))
  for (l in seq_along(model$groups)) {
    slope <- model$effects[[l]]$slope
    model$effects[[l]]$slope <- (category == category_of(model)[l]) * if (length(slope)) slope else 1
  }
  model[c("groups", "x", "offset", "y", "family")] <- list(
    lapply(model$groups, rep, ncol(model$y)), diag(ncol(model$y))[, -1, drop = FALSE] %x% model$x,
    (category > 1) * model$offset, c(model$y), "poisson"
  )
  formula <- mixed_formula(model)
  formula[[3]] <- bquote(.(formula[[3]]) + (1 | row))
  free <- sum(choose(lengths(model$bars) + 1, 2))
  call <- bquote(glmmTMB::glmmTMB(.(formula), data, poisson,
                                  map = list(theta = factor(c(1:.(free), NA))),
                                  start = list(theta = c(rep(0, .(free)), log(.(wide))))))
  basis <- orthonormal_basis(model$x)
  data <- cbind(model_frame(model, basis), row = factor(seq_along(size)))
  found <- report_glmmTMB(call, data, bar_figures(model), basis)
  own <- found$figures$quantity == "log-likelihood"
  found$figures$estimate[own] <- found$figures$estimate[own] -
    sum(dpois(size, size, log = TRUE) - log(size) / 2 - log(wide))
  found
}
