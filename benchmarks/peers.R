# The R peers. isolation.py runs this file with a job; contestants.py describes the outcomes.

answer <- Sys.getenv("BENCHMARK_ANSWER")
finish <- function(outcome) {
  writeLines(jsonlite::toJSON(outcome, auto_unbox = TRUE, digits = NA), answer)
}
need <- function(package) {
  if (requireNamespace(package, quietly = TRUE)) return(as.character(packageVersion(package)))
  writeLines(sprintf('{"skipped": "the R package %s is not installed"}', package), answer)
  quit()
}

peak_memory <- function() {
  if (!file.exists("/proc/self/status")) return(0)
  1024 * as.numeric(gsub("\\D", "", grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)))
}

formula <- y ~ age + sex + native + hindu + (1 | ward / household)
read_survey <- function(path) {
  transform(read.csv(path), ward = factor(ward), household = factor(household))
}

# As for the Python peers: a small fit first, then the best of up to five within three seconds.
timed <- function(run, survey, wards = 20) {
  run(droplevels(survey[as.integer(survey$ward) <= wards, ]))
  finish(list(started = as.numeric(Sys.time())))
  times <- c()
  while (length(times) < 5 && sum(times) < 3) {
    times <- c(times, system.time(fit <- run(survey))[["elapsed"]])
  }
  list(seconds = min(times), fit = fit)
}

laplace <- function(version, seconds, coef, variances) {
  sds <- sqrt(c(variances[["ward"]], variances[["household:ward"]]))
  list(seconds = seconds, version = version, estimate = unname(c(coef, sds)),
       memory = peak_memory())
}

peers <- list(
  lme4 = function(path) {
    version <- need("lme4")
    run <- timed(function(data) lme4::glmer(formula, data, binomial), read_survey(path))
    laplace(version, run$seconds, lme4::fixef(run$fit), lme4::VarCorr(run$fit))
  },

  glmmTMB = function(path, family = "binomial", threads = 1) {
    version <- need("glmmTMB")
    if (family == "betabinomial") formula[[2]] <- quote(cbind(y, trials - y))
    family <- if (family == "Gamma") Gamma("log") else get(family, asNamespace("glmmTMB"))()
    control <- glmmTMB::glmmTMBControl(parallel = threads)
    run <- timed(function(data) glmmTMB::glmmTMB(formula, data, family, control = control),
                 read_survey(path))
    laplace(version, run$seconds, glmmTMB::fixef(run$fit)$cond, glmmTMB::VarCorr(run$fit)$cond)
  },

  clmm = function(path) {
    version <- need("ordinal")
    run <- timed(function(data) ordinal::clmm(formula, data),
                 transform(read_survey(path), y = ordered(y)), wards = 4)
    laplace(version, run$seconds, run$fit$beta, ordinal::VarCorr(run$fit))
  },

  # The model of compare_with_r and r_compare/, with each chain in a process of its own.
  JAGS = function(path, draws, chains) {
    need("rjags")
    need("lme4")
    source("saeglm/rbridge/fits.R")
    source("saeglm/rbridge/jags.R")
    source("r_compare/calls.R")
    case <- list(formula = formula, groupings = c("ward", "household"), family = "binomial",
                 link = "logit")
    model <- case_model(case, read_survey(path))
    seconds <- system.time(runs <- parallel::mclapply(seq_len(chains), function(seed) {
      chain <- jags_draws(model, draws, warmup = draws %/% 10, chains = 1, thin = 1, seed = seed)
      list(draws = unname(cbind(node_draws(chain, "coef")[[1]], node_draws(chain, "sd")[[1]])),
           memory = peak_memory())
    }, mc.cores = chains))[["elapsed"]]
    list(seconds = seconds, version = as.character(rjags::jags.version()),
         draws = lapply(runs, `[[`, "draws"), memory = max(vapply(runs, `[[`, 0, "memory")))
  }
)

invisible(need("jsonlite"))
job <- jsonlite::fromJSON(commandArgs(trailingOnly = TRUE))
finish(do.call(peers[[job[["function"]]]], job$arguments))
