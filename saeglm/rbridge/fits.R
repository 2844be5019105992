# The R side of compare_with_r. Nothing of the user's is ever parsed as R code: it comes as values.
#
# A `model` is a list of
#   y, trials, offset  a number for each row; for a multinomial's, see multinomial.R
#   x                  the design matrix, already coded
#   groups             a factor for each grouping, term by term and from the top down
#   effects            for each grouping, list(size, has_gaps, is_top, model), by INLA's name, and
#                      a slope's covariate; a map's pairs (from, to); or series, the
#                      numbers of its groups, in a row for each time. Student t effects have df: a
#                      number, or the limits between which its reciprocal is uniform
#   bars               the numbers of the groupings in each of lme4's (... | g)
#   family, link       as in glm
#   theta              the negative binomial's, if it is fixed
#   vardir             known residual variances (Fay-Herriot), or NULL
#   priors             for each standard deviation, list(kind, parameters, form); see saeglm.priors
#   coef_mean, coef_sd normal priors of the coefficients; an infinite sd is flat
#
# Every fit_* returns list(versions, call, figures); `figures` has a row for each compared number.

figures <- function(quantity, term, estimate, se = NA, mcse = NA, se_mcse = NA) {
  data.frame(quantity = quantity, term = as.character(term), estimate = as.numeric(estimate),
             se = as.numeric(se), mcse = as.numeric(mcse), se_mcse = as.numeric(se_mcse))
}

effect_of <- function(grouping) paste(grouping, "effect")

report <- function(packages, call, ...) {
  versions <- vapply(packages, function(name) as.character(utils::packageVersion(name)), "")
  if (is.language(call)) call <- paste(trimws(deparse(call, 500)), collapse = " ")
  list(versions = c(R = as.character(getRversion()), versions), call = call, figures = rbind(...))
}

sd_names <- function(model) c(names(model$groups), "residual")[seq_along(model$priors)]

# ---- lme4 and glmmTMB

# What lme4 and glmmTMB both give. With a `basis`, the fit was to x %*% basis, and its coefficients
# are turned back into those of x. `random` makes the figures of the terms.
mixed_figures <- function(coef, covariance, loglik, basis, random, ...) {
  if (is.null(basis)) basis <- diag(length(coef))
  rbind(
    figures("coefficient", names(coef), basis %*% coef,
            sqrt(diag(basis %*% as.matrix(covariance) %*% t(basis)))),
    random(..., loglik = figures("log-likelihood", "", loglik))
  )
}

# For the formula of mixed_formula(), where each bar has the name of its first grouping.
bar_figures <- function(model) {
  function(variances, residual, modes, fitted_groups, loglik) {
    named <- names(model$groups)
    unit <- vapply(model$effects, slope_unit, 0)
    own <- lapply(model$bars, function(bar) variances[[named[bar[1]]]])
    members <- unlist(model$bars)
    correlations <- unlist(lapply(own, function(v) attr(v, "correlation")[lower.tri(v)]))
    effects <- lapply(model$bars, function(bar) {
      found <- modes[[named[bar[1]]]]
      do.call(rbind, lapply(seq_along(bar), function(j) {
        figures(effect_of(named[bar[j]]), rownames(found), found[[j]] / unit[bar[j]])
      }))
    })
    rbind(
      figures("variance", c(named[members], if (length(residual)) "residual"),
              c(unlist(lapply(own, diag)) / unit[members]^2, residual^2)),
      # A variance of zero has no correlation.
      if (length(correlations)) {
        figures("cor", seq_along(correlations), replace(correlations, is.na(correlations), 0))
      },
      loglik,
      do.call(rbind, effects)
    )
  }
}

slope_unit <- function(effect) if (is.null(effect$slope)) 1 else sqrt(mean(effect$slope^2))

# A restricted likelihood depends on the units of the coefficients that it integrates over.
basis_constant <- function(call, basis) {
  if (isTRUE(call$REML) && !is.null(basis)) sum(log(abs(diag(basis)))) else 0
}

# Above one node, glmer leaves the saturated model's log-likelihood out of its own.
nodes_constant <- function(fit) {
  if (!lme4::isGLMM(fit) || fit@devcomp$dims[["nAGQ"]] <= 1) return(0)
  y <- fit@resp$y
  size <- fit@resp$weights
  if (family(fit)$family == "poisson") return(sum(dpois(y, y, log = TRUE)))
  sum(dbinom(round(y * size), size, y, log = TRUE))
}

report_lme4 <- function(call, data, random, basis = NULL) {
  fit <- eval(call)
  report("lme4", call, mixed_figures(
    lme4::fixef(fit), vcov(fit), logLik(fit) + nodes_constant(fit) + basis_constant(call, basis),
    basis, random, lme4::VarCorr(fit), if (lme4::isLMM(fit)) sigma(fit),
    lme4::ranef(fit, condVar = FALSE), lme4::getME(fit, "flist")
  ))
}

report_glmmTMB <- function(call, data, random, basis = NULL) {
  fit <- eval(call)
  dispersion <- switch(family(fit)$family, nbinom2 = 1 / sigma(fit), Gamma = sigma(fit)^2,
                       betabinomial = 1 / (1 + sigma(fit)))
  own <- if (length(dispersion) && is.null(call$map)) figures("dispersion", "", dispersion)
  report("glmmTMB", call, own, mixed_figures(
    glmmTMB::fixef(fit)$cond, vcov(fit)$cond, logLik(fit) + basis_constant(call, basis),
    basis, random, glmmTMB::VarCorr(fit)$cond, if (family(fit)$family == "gaussian") sigma(fit),
    glmmTMB::ranef(fit, condVar = FALSE)$cond, fit$modelInfo$reTrms$cond$flist
  ))
}

# At their default tolerances both stop visibly short of the optimum. On a large model, lme4 2
# leaves out the Hessian that glmer's standard errors need, unless it is asked for.
tight_glmer <- quote(lme4::glmerControl("bobyqa", tolPwrss = 1e-12, calc.derivs = TRUE,
                                        optCtrl = list(rhoend = 1e-8, maxfun = 1e5)))
tight_lmer <- quote(lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e5)))

lme4_call <- function(formula, family, link, nagq = 1, reml = FALSE) {
  if (family == "gaussian") {
    return(bquote(lme4::lmer(.(formula), data, REML = .(reml), control = .(tight_lmer))))
  }
  bquote(lme4::glmer(.(formula), data, .(call(family, link)), nAGQ = .(as.numeric(nagq)),
                     control = .(tight_glmer)))
}

glmmTMB_call <- function(formula, family, link, reml = FALSE) {
  family <- switch(family, "negative-binomial" = quote(glmmTMB::nbinom2()),
                   "beta-binomial" = quote(glmmTMB::betabinomial()), gamma = quote(Gamma("log")),
                   call(family, link))
  bquote(glmmTMB::glmmTMB(.(formula), data, .(family), REML = .(reml)))
}

# The rows under fixed names: y, trials, offset, the matrix x, g1, g2, ... for the groupings, and
# z2, say, for the covariate whose slopes are those of g2.
model_frame <- function(model, basis) {
  data <- data.frame(y = model$y, trials = model$trials, offset = model$offset)
  data$x <- model$x %*% basis
  data[paste0("g", seq_along(model$groups))] <- model$groups
  for (l in seq_along(model$effects)) {
    effect <- model$effects[[l]]
    if (!is.null(effect$slope)) data[[paste0("z", l)]] <- effect$slope / slope_unit(effect)
  }
  data
}

# R's optimisers stall on a covariate such as a calendar year, but not on orthonormal columns.
orthonormal_basis <- function(x) {
  sqrt(nrow(x)) * backsolve(qr.R(qr(x, tol = 0)), diag(ncol(x)))
}

add_terms <- function(terms) Reduce(function(left, right) call("+", left, right), terms)

mixed_formula <- function(model, fixed = quote(0 + x + offset(offset))) {
  has_trials <- model$family %in% c("binomial", "beta-binomial")
  response <- if (has_trials) quote(cbind(y, trials - y)) else quote(y)
  random <- lapply(model$bars, function(bar) {
    slopes <- Filter(function(l) !is.null(model$effects[[l]]$slope), bar)
    left <- c(as.numeric(length(slopes) < length(bar)), lapply(sprintf("z%d", slopes), as.name))
    bquote((.(add_terms(as.list(left))) | .(as.name(paste0("g", bar[1])))))
  })
  call("~", response, add_terms(c(fixed, random)))
}

fit_lme4 <- function(model, nagq, reml) {
  call <- lme4_call(mixed_formula(model), model$family, model$link, nagq, reml)
  call$control$check.scaleX <- "ignore" # It takes rounding in a constant column for a tiny scale.
  basis <- orthonormal_basis(model$x)
  report_lme4(call, model_frame(model, basis), bar_figures(model), basis)
}

fit_glmmTMB <- function(model, reml) {
  call <- glmmTMB_call(mixed_formula(model), model$family, model$link, reml)
  basis <- orthonormal_basis(model$x)
  data <- model_frame(model, basis)
  if (!is.null(model$theta)) { # Its parameter's name depends on the version.
    name <- grep("^betad", names(eval(`$<-`(call, "doFit", FALSE))$parameters), value = TRUE)
    call$start <- setNames(list(log(model$theta)), name)
    call$map <- as.call(c(quote(list), setNames(list(quote(factor(NA))), name)))
  }
  report_glmmTMB(call, data, bar_figures(model), basis)
}

# The response is a category's position, and `trials` is the number of people in it.
fit_ordinal <- function(model, reml) {
  basis <- orthonormal_basis(model$x)
  data <- model_frame(model, basis)
  data$y <- ordered(data$y)
  data$x <- model$x %*% basis[, -1, drop = FALSE]
  formula <- mixed_formula(model, c(if (ncol(data$x)) quote(x), quote(offset(offset))))
  call <- bquote(ordinal::clmm(.(formula), data, weights = trials,
                               control = ordinal::clmm.control(gradTol = 1e-8, maxIter = 200)))
  fit <- eval(call)
  slopes <- length(fit$alpha) + seq_along(fit$beta)
  back <- basis[-1, -1, drop = FALSE]
  report("ordinal", call,
    if (length(slopes)) {
      figures("coefficient", slopes, back %*% fit$beta,
              sqrt(diag(back %*% vcov(fit)[slopes, slopes] %*% t(back))))
    },
    figures("cut", seq_along(fit$alpha), fit$alpha - sum(basis[1, -1] * fit$beta)),
    bar_figures(model)(ordinal::VarCorr(fit), NULL, ordinal::ranef(fit), NULL,
                       figures("log-likelihood", "", logLik(fit))))
}

# ---- metafor and survey

fit_metafor <- function(model, method) {
  # metafor's tolerance is absolute, so it is set by the scale of the data.
  close <- signif(1e-10 * mean(model$vardir), 1)
  most <- signif(100 * var(model$y - model$offset), 1)
  control <- list(threshold = close, tol = close, tau2.max = most, stepadj = 0.5, maxiter = 1000)
  call <- bquote(metafor::rma(y - offset, vardir, mods = x, intercept = FALSE, method = .(method),
                              control = .(control)))
  fit <- eval(call, model)
  report(
    "metafor", call,
    figures("coefficient", colnames(model$x), fit$beta, fit$se),
    figures("variance", names(model$groups), fit$tau2),
    if (method == "ML") figures("log-likelihood", "", logLik(fit)),
    figures(effect_of(names(model$groups)), levels(model$groups[[1]]), metafor::ranef(fit)$pred)
  )
}

# `columns` has y, size, weight, domain (zero outside every one), stratum, and by stage unit1, fpc1,
# and so on. `regressions` are those of a calibration that was made in R, as r_design.R read them.
fit_survey <- function(columns, statistic, single_cluster, replicates = NULL, margins = NULL,
                       regressions = NULL) {
  data <- list2DF(columns)
  before <- options(survey.lonely.psu = single_cluster, survey.adjust.domain.lonely = FALSE,
                    survey.ultimate.cluster = FALSE)
  on.exit(options(before))
  stages <- function(prefix) {
    found <- grep(prefix, names(data), value = TRUE)
    if (length(found)) call("~", add_terms(lapply(found, as.name)))
  }
  design <- bquote(survey::svydesign(.(stages("^unit")), strata = ~stratum, weights = ~weight,
                                     fpc = .(stages("^fpc")), data = data, nest = TRUE))
  if (!is.null(replicates)) {
    design <- quote(survey::svrepdesign(
      data = data, weights = ~weight, repweights = replicates$repweights, type = "other",
      scale = replicates$scale, rscales = replicates$rscales, mse = replicates$mse))
  } else if (!is.null(margins)) {
    pivots <- qr(margins$x)
    apart <- pivots$pivot[seq_len(pivots$rank)]
    data$x <- unname(margins$x[, apart, drop = FALSE])
    design <- bquote(survey::calibrate(.(design), ~x - 1, margins$totals[apart],
                                       calfun = .(margins$method), epsilon = 1e-12))
  } else if (!is.null(regressions)) {
    calibrated <- eval(design)
    calibrated$postStrata <- lapply(regressions, function(step) {
      root <- sqrt(step$weight * step$ratio)
      structure(list(qr = qr(step$x * root), w = step$weight / root, stage = 0),
                class = "greg_calibration")
    })
    design <- quote(calibrated)
  }
  call <- bquote(survey::svyby(~y, ~domain, subset(.(design), domain > 0),
                               .(call("::", quote(survey), as.name(statistic)))))
  if (statistic == "svyratio") call$denominator <- quote(~size)
  found <- eval(call)
  report("survey", call, figures("area estimate", found$domain, coef(found), survey::SE(found)))
}

# Whether "adjust" measures a single cluster from the mean of all. Older versions measure from zero.
survey_centres_single_clusters <- function() {
  before <- options(survey.lonely.psu = "adjust")
  on.exit(options(before))
  alike <- data.frame(y = 1, stratum = c(1, 1, 2))
  design <- survey::svydesign(~1, strata = ~stratum, weights = ~y, data = alike)
  c(survey::SE(survey::svytotal(~y, design))) < 0.5
}

# ---- Calls from Python

# Python sends groups as codes from one, and keeps all names to itself.
fit_model <- function(package, model, ...) {
  model$groups <- setNames(lapply(model$groups, factor), paste0("g", seq_along(model$groups)))
  colnames(model$x) <- seq_len(ncol(model$x))
  if (is.matrix(model$y) && package == "glmmTMB") return(fit_poisson_form(model))
  get(paste0("fit_", package))(model, ...)
}
