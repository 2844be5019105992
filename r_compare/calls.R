# The R calls behind stored/. Each takes a case's own R formula and data, so that R codes the
# factors and the groups for itself. It is read after the R files of saeglm/rbridge/.

# A factor for each grouping, with labels such as "12/3" for household 3 of ward 12.
nested_groups <- function(data, groupings) {
  setNames(lapply(seq_along(groupings), function(depth) {
    labels <- do.call(paste, c(unname(data[groupings[seq_len(depth)]]), sep = "/"))
    factor(labels, unique(labels))
  }), groupings)
}

# The fitted terms have names and an order of R's choosing. A nested chain is put in the order of
# its sizes. Of any other model, only the coefficients and the likelihood are kept.
case_figures <- function(case, data) {
  function(variances, residual, modes, fitted_groups, loglik) {
    if (!nzchar(case$groupings[1])) return(loglik)
    groups <- nested_groups(data, case$groupings)
    terms <- names(sort(vapply(fitted_groups, nlevels, 0L)))
    variances <- c(vapply(terms, function(term) variances[[term]][1, 1], 0), residual^2)
    effects <- Map(function(term, group, name) {
      by_row <- modes[[term]][as.character(fitted_groups[[term]]), 1]
      figures(effect_of(name), levels(group), by_row[match(levels(group), group)])
    }, terms, groups, names(groups))
    rbind(figures("variance", c(names(groups), if (length(residual)) "residual"), variances),
          loglik, do.call(rbind, unname(effects)))
  }
}

case_lme4 <- function(case, data, nagq = 1, reml = FALSE) {
  call <- lme4_call(str2lang(case$formula), case$family, case$link, nagq, reml)
  report_lme4(call, data, case_figures(case, data))
}

case_glmmTMB <- function(case, data, reml = FALSE) {
  call <- glmmTMB_call(str2lang(case$formula), case$family, case$link, reml)
  report_glmmTMB(call, data, case_figures(case, data))
}

# The case with saeglm's default priors, as fits.R wants it.
case_model <- function(case, data) {
  frame <- model.frame(lme4::nobars(as.formula(case$formula)), data)
  response <- model.response(frame)
  if (is.factor(response)) response <- as.integer(response) - 1
  response <- as.matrix(response)
  x <- model.matrix(terms(frame), frame)
  gaussian <- case$family == "gaussian"
  vardir <- data[["vardir"]]
  prior <- list(kind = if (gaussian) "FlatSD" else "Shrinkage")
  list(
    y = response[, 1], trials = if (ncol(response) == 2) rowSums(response) else rep(1, nrow(x)),
    offset = if (is.null(model.offset(frame))) rep(0, nrow(x)) else model.offset(frame),
    x = x, groups = nested_groups(data, case$groupings), family = case$family, link = case$link,
    vardir = vardir, coef_mean = rep(0, ncol(x)), coef_sd = rep(Inf, ncol(x)),
    priors = rep(list(prior), length(case$groupings) + (gaussian && is.null(vardir)))
  )
}

# Each ward's proportion in a census whose households were surveyed whole or not at all: the
# observed outcomes, plus outcomes simulated person by person under new household effects.
ward_proportions <- function(case, model, chains, census) {
  groups <- nested_groups(census, case$groupings)
  ward <- match(groups[[1]], levels(model$groups[[1]]))
  rest <- !census$sampled
  x <- model.matrix(lme4::nobars(as.formula(case$formula)), census)[rest, ]
  household <- as.integer(groups[[2]])[rest]
  wards <- max(ward)
  observed <- tabulate(ward[census$sampled & census$y == 1], wards)
  people <- tabulate(ward)
  ward <- ward[rest]
  draws <- Map(function(coef, sd, effect) {
    t(vapply(seq_len(nrow(coef)), function(draw) {
      eta <- x %*% coef[draw, ] + effect[draw, ward] +
        rnorm(max(household), 0, sd[draw, 2])[household]
      (observed + tabulate(ward[runif(length(eta)) < plogis(eta)], wards)) / people
    }, numeric(wards)))
  }, node_draws(chains, "coef"), node_draws(chains, "sd"),
  lapply(node_draws(chains, "e1"), unname))
  draw_figures("area estimate", levels(model$groups[[1]]), draws)
}

case_jags <- function(case, data, draws, thin, census = NULL) {
  model <- case_model(case, data)
  chains <- jags_draws(model, draws, warmup = 500, chains = 2, thin = thin, seed = 1)
  set.seed(1)
  report_jags(model, chains, if (!is.null(census)) ward_proportions(case, model, chains, census))
}

case_metafor <- function(case, data, method) fit_metafor(case_model(case, data), method)

case_survey <- function(case, data) {
  column <- function(name) call("~", as.name(name))
  call <- bquote(survey::svyby(
    .(column(case$formula)), .(column(case$by)),
    survey::svydesign(.(column(case$cluster)), strata = .(column(case$strata)),
                      weights = .(column(case$weights)), data = data, nest = TRUE),
    survey::svymean
  ))
  found <- eval(call)
  report("survey", call, figures("area estimate", found[[1]], coef(found), survey::SE(found)))
}
