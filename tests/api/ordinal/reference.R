# Writes reference.json from survey.csv, which is the survey of people(). Run it in this folder.
data <- read.csv("survey.csv")
data$y <- ordered(data$y, c("bad", "poor", "fair", "good", "top"))
data$house <- factor(paste(data$ward, data$household))
data$ward <- factor(data$ward)
fit <- ordinal::clmm(y ~ x + (1 | ward) + (1 | house), data)
sds <- sqrt(unlist(ordinal::VarCorr(fit)))[c("ward", "house")]

code <- "model {
  for (i in 1:length(y)) {
    eta[i] <- slope * x[i] + sd[1] * u[ward[i]] + sd[2] * v[house[i]]
    below[i, 1] <- 0
    for (k in 1:4) { below[i, k + 1] <- ilogit(cut[k] - eta[i]) }
    below[i, 6] <- 1
    one[i] ~ dbern(below[i, y[i] + 1] - below[i, y[i]])
  }
  for (g in 1:max(ward)) { u[g] ~ dnorm(0, 1); effect[g] <- sd[1] * u[g] }
  for (g in 1:max(house)) { v[g] ~ dnorm(0, 1) }
  for (l in 1:2) { share[l] ~ dunif(0, 1); sd[l] <- sqrt(1 / share[l] - 1) }
  for (k in 1:4) { free[k] ~ dunif(-20, 20) }
  cut <- sort(free)
  slope ~ dunif(-20, 20)
}"
values <- c(lapply(data[c("y", "ward", "house")], as.integer), list(x = data$x, one = rep(1, nrow(data))))
start <- list(free = -2:1, slope = 0, .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
chain <- rjags::jags.model(textConnection(code), values, start, n.adapt = 500, quiet = TRUE)
draws <- rjags::coda.samples(chain, c("slope", "sd", "cut", "effect"), 12000, progress.bar = "none")[[1]]
draws <- draws[, c("slope", "sd[1]", "sd[2]", sprintf("cut[%d]", 1:4), sprintf("effect[%d]", 1:18))]
jsonlite::write_json(list(
  versions = paste("ordinal", packageVersion("ordinal"), "and JAGS", rjags::jags.version()),
  clmm = list(estimate = unname(c(fit$beta, sds, fit$alpha)), se = sqrt(vcov(fit)["x", "x"]),
              llf = fit$logLik),
  jags = list(mean = unname(colMeans(draws)), sd = unname(apply(draws, 2, sd)),
              ess = unname(coda::effectiveSize(draws)))
), "reference.json", digits = 8, auto_unbox = TRUE, pretty = TRUE)
