# The R side of compare_with_r. Nothing of the user's is ever parsed as R code: it comes as values.
#
# A `model` is a list of
#   y, trials, offset  a number for each row
#   x                  the design matrix, already coded
#   groups             a factor for each grouping, from the top down, whose levels are whole groups
#   family, link       as in glm
#   vardir             known residual variances (Fay-Herriot), or NULL
#   priors             for each standard deviation, list(kind, parameters)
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

# ---- lme4 and glmmTMB

# `fitted_groups` and `modes` are by random term, under names and in an order of R's choosing.
mixed_figures <- function(fit, coef, covariance, variances, modes, fitted_groups, groups, residual) {
  terms <- names(sort(vapply(fitted_groups, nlevels, 0L)))
  sds <- c(vapply(terms, function(term) sqrt(variances[[term]][1, 1]), 0), residual)
  effects <- Map(function(term, group, name) {
    by_row <- modes[[term]][as.character(fitted_groups[[term]]), 1]
    figures(effect_of(name), levels(group), by_row[match(levels(group), group)])
  }, terms, groups, names(groups))
  rbind(
    figures("coefficient", names(coef), coef, sqrt(diag(as.matrix(covariance)))),
    figures("sd", c(names(groups), if (length(residual)) "residual"), sds),
    figures("log-likelihood", "", logLik(fit)),
    do.call(rbind, unname(effects))
  )
}

# Above one node, glmer leaves the saturated model's log-likelihood out of its own.
lme4_constant <- function(fit) {
  if (!lme4::isGLMM(fit) || fit@devcomp$dims[["nAGQ"]] <= 1) return(0)
  y <- fit@resp$y
  size <- fit@resp$weights
  if (family(fit)$family == "poisson") return(sum(dpois(y, y, log = TRUE)))
  sum(dbinom(round(y * size), size, y, log = TRUE))
}

report_lme4 <- function(call, groups, where = parent.frame()) {
  fit <- eval(call, where)
  found <- mixed_figures(fit, lme4::fixef(fit), vcov(fit), lme4::VarCorr(fit),
                         lme4::ranef(fit, condVar = FALSE), lme4::getME(fit, "flist"), groups,
                         if (lme4::isLMM(fit)) sigma(fit))
  row <- found$quantity == "log-likelihood"
  found$estimate[row] <- found$estimate[row] + lme4_constant(fit)
  report("lme4", call, found)
}

report_glmmTMB <- function(call, groups, where = parent.frame()) {
  fit <- eval(call, where)
  report("glmmTMB", call, mixed_figures(
    fit, glmmTMB::fixef(fit)$cond, vcov(fit)$cond, glmmTMB::VarCorr(fit)$cond,
    glmmTMB::ranef(fit, condVar = FALSE)$cond, fit$modelInfo$reTrms$cond$flist, groups,
    if (family(fit)$family == "gaussian") sigma(fit)
  ))
}

# At their default tolerances both stop visibly short of the optimum.
tight_glmer <- quote(lme4::glmerControl("bobyqa", tolPwrss = 1e-12,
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
  bquote(glmmTMB::glmmTMB(.(formula), data, .(call(family, link)), REML = .(reml)))
}

# The rows under fixed names: y, trials, offset, the matrix x, and g1, g2, ... for the groupings.
model_frame <- function(model) {
  data <- data.frame(y = model$y, trials = model$trials, offset = model$offset)
  data$x <- model$x
  data[paste0("g", seq_along(model$groups))] <- model$groups
  data
}

add_terms <- function(terms) Reduce(function(left, right) call("+", left, right), terms)

mixed_formula <- function(model) {
  response <- if (model$family == "binomial") quote(cbind(y, trials - y)) else quote(y)
  random <- lapply(paste0("g", seq_along(model$groups)), function(g) bquote((1 | .(as.name(g)))))
  call("~", response, add_terms(c(quote(0 + x + offset(offset)), random)))
}

fit_lme4 <- function(model, nagq, reml) {
  call <- lme4_call(mixed_formula(model), model$family, model$link, nagq, reml)
  report_lme4(call, model$groups, list2env(list(data = model_frame(model))))
}

fit_glmmTMB <- function(model, reml) {
  call <- glmmTMB_call(mixed_formula(model), model$family, model$link, reml)
  report_glmmTMB(call, model$groups, list2env(list(data = model_frame(model))))
}
