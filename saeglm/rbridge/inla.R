# A model of fits.R in INLA, with the grid integration strategy.

# The prior as a density of the log precision. Only the four numbers of its form go into the text.
# The result is a call to list(), not a list: INLA reads f() back from the text that terms() gives,
# where a list that was spliced in as a value has lost its names, and then uses its default prior.
inla_prior <- function(prior) {
  text <- paste("expression: return((%.17g)*log_precision - (%.17g)*exp(log_precision)",
                "- (%.17g)*log(1 + exp(-log_precision)/(%.17g)));")
  form <- prior$form
  bquote(list(prec = list(prior = .(sprintf(text, -(form[1] + 1) / 2, form[2], form[3], form[4])))))
}

# The same model with its linear predictor in a new `unit`, and coefficients less their prior means.
# INLA 23.04 fails on a Gaussian outcome in large units, and ignores control.fixed$mean.
standardised <- function(model, unit) {
  model$y <- model$y / unit
  model$offset <- (model$offset + drop(model$x %*% model$coef_mean)) / unit
  if (!is.null(model$vardir)) model$vardir <- model$vardir / unit^2
  model$coef_mean <- 0 * model$coef_mean
  model$coef_sd <- model$coef_sd / unit
  model$priors <- lapply(model$priors, function(prior) list(form = prior$form / c(1, unit^2)))
  model
}

inla_call <- function(model) {
  columns <- paste0("x", seq_len(ncol(model$x)))
  levels <- seq_along(model$groups)
  random <- lapply(levels, function(l) {
    bquote(f(.(as.name(paste0("g", l))), model = "iid", hyper = .(inla_prior(model$priors[[l]]))))
  })
  family <- list(control.link = list(model = model$link))
  extra <- list()
  if (model$family == "binomial") {
    extra$Ntrials <- quote(data$trials)
  } else if (!is.null(model$vardir)) {
    extra$scale <- quote(1 / data$vardir)
    family$hyper <- list(prec = list(initial = 0, fixed = TRUE))
  } else if (model$family == "gaussian") {
    family$hyper <- inla_prior(model$priors[[length(levels) + 1]])
  }
  family <- as.call(c(quote(list), family))
  as.call(c(
    quote(INLA::inla),
    call("~", quote(y), add_terms(c(0, lapply(columns, as.name), random))),
    list(family = model$family, data = quote(data), offset = quote(data$offset)), extra,
    list(control.family = family, control.inla = list(int.strategy = "grid"),
         control.fixed = list(prec = as.list(setNames(model$coef_sd^-2, columns))))
  ))
}

fit_INLA <- function(given) {
  unit <- if (given$family == "gaussian") sd(given$y - given$offset) else 1
  if (!isTRUE(unit > 0)) unit <- 1
  model <- standardised(given, unit)
  data <- data.frame(y = model$y, trials = model$trials, offset = model$offset)
  data$vardir <- model$vardir
  data[paste0("x", seq_len(ncol(model$x)))] <- as.data.frame(model$x)
  groups <- paste0("g", seq_along(model$groups))
  data[groups] <- lapply(model$groups, as.integer)
  call <- inla_call(model)
  fit <- eval(call, list2env(list(data = data), parent = asNamespace("INLA")))

  owners <- c(groups, "the Gaussian observations")[seq_along(model$priors)]
  marginals <- fit$internal.marginals.hyperpar[paste("Log precision for", owners)]
  moment <- function(k) {
    vapply(marginals, function(m) INLA::inla.emarginal(function(x) exp(-k * x / 2), m), 0) * unit^k
  }
  fixed <- unit * fit$summary.fixed[c("mean", "sd")]
  top <- unit * fit$summary.random$g1[c("mean", "sd")]
  report(
    "INLA", call,
    figures("coefficient", colnames(model$x), given$coef_mean + fixed$mean, fixed$sd),
    figures("sd", sd_names(model), moment(1), sqrt(moment(2) - moment(1)^2)),
    figures(effect_of(names(model$groups)[1]), levels(model$groups[[1]]), top$mean, top$sd)
  )
}
