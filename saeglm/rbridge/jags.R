# A model of fits.R in JAGS. Its code is put together from fixed pieces; all numbers go in as data.

# JAGS needs proper priors, so a flat one is spread far beyond anything that the data allow.
jags_priors <- c(
  Shrinkage = "share@ ~ dunif(0, 1); tau@ <- share@ / (1 - share@)",
  FlatSD = "s@ ~ dunif(0, 1000 * unit); tau@ <- pow(s@, -2)",
  FlatVariance = "v@ ~ dunif(0, pow(1000 * unit, 2)); tau@ <- 1 / v@",
  InverseGamma = "tau@ ~ dgamma(prior@[1], prior@[2])",
  HalfStudentT = "s@ ~ dt(0, pow(prior@[2], -2), prior@[1]) T(0, ); tau@ <- pow(s@, -2)"
)

# The glm module draws Poisson models through a normal mixture that fails in its tails, so one count
# far from its mean biases the posterior. Those models get JAGS's plain samplers, which are exact.
suits_glm_module <- function(model) model$family != "poisson"

# The plain samplers mix only if each group's effect is centred on its parent's and on its share of
# the design. x1, x2, ... are those shares, and x is what is left within the last groups.
centred_design <- function(model) {
  data <- list(x = model$x)
  for (l in seq_along(model$groups)) {
    group <- as.integer(model$groups[[l]])
    share <- rowsum(data$x, group) / tabulate(group)
    data$x <- data$x - share[group, , drop = FALSE]
    data[[paste0("x", l)]] <- share
    first <- match(seq_len(nrow(share)), group)
    if (l > 1) data[[paste0("parent", l)]] <- as.integer(model$groups[[l - 1]])[first]
  }
  data
}

# The groupings with Student t effects whose df is given (count 1) or estimated (count 2).
with_df <- function(model, count) which(lengths(lapply(model$effects, `[[`, "df")) %in% count)

jags_code <- function(model) {
  levels <- seq_along(model$groups)
  numbered <- function(text, number) gsub("@", number, text, fixed = TRUE)
  effects <- vapply(levels, numbered, "", text = "  for (j in 1:max(g@)) { e@[j] ~ dnorm(0, tau@) }")
  terms <- sprintf("e%d[g%d[i]]", levels, levels)
  if (!suits_glm_module(model)) {
    above <- c("", sprintf(" + c%d[parent@[j]]", levels))[levels]
    centred <- "  for (j in 1:max(g@)) { c@[j] ~ dnorm(inprod(x@[j, ], coef)%s, tau@) }"
    effects <- c(mapply(numbered, sprintf(centred, above), levels),
                 "  for (j in 1:max(g1)) { e1[j] <- c1[j] - inprod(x1[j, ], coef) }")
    terms <- numbered("c@[g@[i]]", length(levels))
  }
  for (l in with_df(model, 1:2)) {
    effects[l] <- sub("dnorm\\((.*)\\) }", numbered("dt(\\1, df@) }", l), effects[l])
  }
  free <- "  tail@ ~ dunif(1 / limits@[2], 1 / limits@[1]); df@ <- 1 / tail@"
  effects <- c(effects, vapply(with_df(model, 2), numbered, "", text = free))
  eta <- paste(c("inprod(x[i, ], coef) + offset[i]", terms), collapse = " + ")
  precision <- if (is.null(model$vardir)) paste0("tau", length(levels) + 1) else "1 / vardir[i]"
  outcome <- switch(model$family, binomial = "dbin(mu[i], trials[i])", poisson = "dpois(mu[i])",
                    gaussian = sprintf("dnorm(mu[i], %s)", precision))
  mu <- if (model$link == "identity") "mu[i]" else sprintf("%s(mu[i])", model$link)
  paste(c(
    "model {",
    if (is.matrix(model$y)) jags_choices(model, terms)
    else sprintf("  for (i in 1:length(y)) { y[i] ~ %s; %s <- %s }", outcome, mu, eta),
    "  for (k in 1:length(coef_mean)) { coef[k] ~ dnorm(coef_mean[k], coef_precision[k]) }",
    effects,
    vapply(seq_along(model$priors), function(l) {
      numbered(paste0("  ", jags_priors[[model$priors[[l]]$kind]], "; sd[@] <- pow(tau@, -0.5)"), l)
    }, ""),
    "}"
  ), collapse = "\n")
}

# The scale of the linear predictor.
unit_of <- function(model) if (model$family == "gaussian") sd(model$y) else 1

# The draws of coef, sd and the top grouping's effects e1, as a coda mcmc.list.
jags_draws <- function(model, draws, warmup, chains, thin, seed) {
  rjags::load.module("glm", quiet = TRUE)
  code <- jags_code(model)
  unit <- unit_of(model)
  reach <- if (model$family == "gaussian") sqrt(mean(model$y^2)) else 1
  flat <- 1e-10 * colMeans(model$x^2) / reach^2
  data <- c(
    list(y = model$y, trials = model$trials, offset = model$offset, x = model$x, unit = unit,
         vardir = model$vardir, coef_mean = model$coef_mean,
         coef_precision = ifelse(is.finite(model$coef_sd), model$coef_sd^-2, flat)),
    setNames(lapply(model$groups, as.integer), paste0("g", seq_along(model$groups))),
    setNames(lapply(model$priors, `[[`, "parameters"), paste0("prior", seq_along(model$priors)))
  )
  for (l in with_df(model, 1)) data[[paste0("df", l)]] <- model$effects[[l]]$df
  for (l in with_df(model, 2)) data[[paste0("limits", l)]] <- model$effects[[l]]$df
  if (!suits_glm_module(model)) {
    data <- utils::modifyList(data, centred_design(model))
    factories <- rjags::list.factories("sampler")
    active <- grep("^glm::", factories$factory[factories$status], value = TRUE)
    for (name in active) rjags::set.factory(name, "sampler", FALSE)
    on.exit(for (name in active) rjags::set.factory(name, "sampler", TRUE))
  }
  used <- vapply(names(data), function(name) grepl(sprintf("\\b%s\\b", name), code), TRUE)
  starts <- lapply(seq_len(chains), function(chain) {
    sd <- unit * chain / (chains + 1) * 2
    start <- lapply(seq_along(model$priors), function(l) {
      value <- switch(model$priors[[l]]$kind, Shrinkage = list(share = 1 / (1 + sd^2)),
                      FlatVariance = list(v = sd^2), InverseGamma = list(tau = sd^-2), list(s = sd))
      setNames(value, paste0(names(value), l))
    })
    c(do.call(c, start), .RNG.name = "base::Mersenne-Twister", .RNG.seed = seed + chain)
  })
  source <- textConnection(code)
  on.exit(close(source), add = TRUE)
  sampler <- rjags::jags.model(source, data[used], starts, chains, n.adapt = 0, quiet = TRUE)
  rjags::adapt(sampler, warmup %/% 2, end.adaptation = TRUE, progress.bar = "none")
  update(sampler, warmup - warmup %/% 2, progress.bar = "none")
  nodes <- c("coef", "sd", "e1", sprintf("df%d", with_df(model, 2)))
  rjags::coda.samples(sampler, nodes, draws * thin, thin, progress.bar = "none")
}

# The draws of one node of the model, such as "coef", as a matrix for each chain.
node_draws <- function(chains, node) {
  lapply(chains, function(chain) {
    as.matrix(chain)[, sub("\\[.*", "", colnames(chain)) == node, drop = FALSE]
  })
}

# Posterior means and sds with their Monte Carlo errors, from a matrix of draws for each chain.
draw_figures <- function(quantity, terms, chains) {
  mean <- colMeans(do.call(rbind, chains))
  scale <- apply(do.call(rbind, chains), 2, sd)
  # coda takes a series with a tiny spread for a constant one, so give it standard scores.
  scores <- lapply(chains, function(chain) t((t(chain) - mean) / scale))
  error <- function(series) {
    size <- coda::effectiveSize(coda::mcmc.list(lapply(series, coda::mcmc)))
    apply(do.call(rbind, series), 2, sd) / sqrt(size)
  }
  figures(quantity, terms, mean, scale, scale * error(scores),
          scale * error(lapply(scores, `^`, 2)) / 2)
}

report_jags <- function(model, chains, ...) {
  run <- sprintf("# %d chains of %d draws, thinned by %d, %s the glm module", length(chains),
                 coda::niter(chains), coda::thin(chains),
                 if (suits_glm_module(model)) "with" else "without")
  found <- report(
    "rjags", paste(jags_code(model), run, sep = "\n"),
    draw_figures("coefficient", rep_len(colnames(model$x), length(model$coef_mean)),
                 node_draws(chains, "coef")),
    draw_figures("sd", sd_names(model), node_draws(chains, "sd")),
    do.call(rbind, lapply(sprintf("df%d", with_df(model, 2)), function(node) {
      draw_figures("df", node, node_draws(chains, node))
    })),
    draw_figures(effect_of(names(model$groups)[1]), levels(model$groups[[1]]),
                 node_draws(chains, "e1")),
    ...
  )
  found$versions[["JAGS"]] <- as.character(rjags::jags.version())
  found
}

fit_jags <- function(model, draws, warmup, chains, thin, seed) {
  report_jags(model, jags_draws(model, draws, warmup, chains, thin, seed))
}
