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

# The priors that are uniform on a spatial share and on a rho.
uniform_priors <- list(
  bym2 = list(phi = quote(list(prior = "logitbeta", param = c(1, 1)))),
  ar1 = list(rho = quote(list(prior = "betacorrelation", param = c(1, 1))))
)

# The f() of grouping l. It names what inla_graphs() holds, and the columns of inla_frame().
inla_term <- function(l, effect, prior) {
  name <- function(prefix) as.name(paste0(prefix, l))
  hyper <- as.call(c(as.list(inla_prior(prior)), uniform_priors[[effect$model]]))
  more <- if (effect$has_gaps) list(values = call("seq_len", effect$size)) else list()
  if (!is.null(effect$from)) more <- list(graph = name("graph"), adjust.for.con.comp = TRUE)
  if (!is.null(effect$series)) more <- list(values = call("seq_len", nrow(effect$series)))
  if (isTRUE(ncol(effect$series) > 1)) {
    more <- c(more, replicate = name("series"), nrep = ncol(effect$series))
  }
  if (!effect$model %in% c("iid", "ar1")) more <- c(more, scale.model = TRUE, constr = TRUE)
  as.call(c(quote(f), name("g"), model = effect$model, hyper = hyper, more))
}

inla_graphs <- function(model) {
  found <- list()
  for (l in seq_along(model$effects)) {
    effect <- model$effects[[l]]
    if (!is.null(effect$from)) {
      pairs <- Matrix::sparseMatrix(effect$from, effect$to, x = 1, dims = rep(effect$size, 2))
      found[[paste0("graph", l)]] <- INLA::inla.read.graph(pairs)
    }
  }
  found
}

# The rows under fixed names. In a grouping of several series, g is the time.
inla_frame <- function(model) {
  data <- data.frame(y = model$y, trials = model$trials, offset = model$offset)
  data$vardir <- model$vardir
  data[paste0("x", seq_len(ncol(model$x)))] <- as.data.frame(model$x)
  for (l in seq_along(model$groups)) {
    group <- as.integer(as.character(model$groups[[l]]))
    series <- model$effects[[l]]$series
    if (!is.null(series)) {
      data[[paste0("series", l)]] <- col(series)[match(group, series)]
      group <- row(series)[match(group, series)]
    }
    data[[paste0("g", l)]] <- group
  }
  data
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
  random <- Map(inla_term, levels, model$effects, model$priors[levels])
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
  call <- inla_call(model)
  objects <- c(list(data = inla_frame(model)), inla_graphs(model))
  fit <- eval(call, list2env(objects, parent = asNamespace("INLA")))

  groups <- names(model$groups)
  # The posterior mean and sd of a function of each of some internal parameters.
  hyper <- function(quantity, title, owners, fun) {
    if (!length(owners)) return(NULL)
    marginals <- fit$internal.marginals.hyperpar[paste(title, "for", owners)]
    moment <- function(k) {
      vapply(marginals, function(m) INLA::inla.emarginal(function(x) fun(x)^k, m), 0)
    }
    figures(quantity, owners, moment(1), sqrt(moment(2) - moment(1)^2))
  }
  kinds <- vapply(model$effects, `[[`, "", "model")
  owners <- c(groups, "the Gaussian observations")[seq_along(model$priors)]
  fixed <- unit * fit$summary.fixed[c("mean", "sd")]
  # The effects of a bym2 are followed by their spatial parts.
  tops <- Map(function(group, effect) {
    if (!effect$is_top) return(NULL)
    numbers <- if (is.null(effect$series)) seq_len(effect$size) else c(effect$series)
    top <- unit * fit$summary.random[[group]][seq_along(numbers), c("mean", "sd")]
    figures(effect_of(group), numbers, top$mean, top$sd)
  }, groups, model$effects)
  report(
    "INLA", call,
    figures("coefficient", colnames(model$x), given$coef_mean + fixed$mean, fixed$sd),
    hyper("sd", "Log precision", owners, function(x) unit * exp(-x / 2)),
    hyper("spatial_share", "Logit phi", groups[kinds == "bym2"], plogis),
    hyper("rho", "Rho_intern", groups[kinds == "ar1"], function(x) tanh(x / 2)),
    do.call(rbind, unname(tops))
  )
}
