# The designs of R's survey package as plain vectors.

count_within <- function(unit, parent) {
  ave(as.integer(!duplicated(data.frame(parent, unit))), parent, FUN = sum)
}

# What a design has that a SurveyDesign cannot hold, or NULL.
design_obstacle <- function(design) {
  if (inherits(design, "svyrep.design")) return(if (inherits(design, "DBIrepdesign")) "database")
  if (inherits(design, c("twophase", "twophase2"))) return("two-phase")
  if (inherits(design, c("DBIsvydesign", "ODBCsvydesign"))) return("database")
  if (inherits(design, "svyimputationList")) return("imputed")
  for (step in Filter(function(step) inherits(step, "greg_calibration"), design$postStrata)) {
    if (step$stage > 0 || !inherits(step$qr, "qr")) return("calibrated")
  }
  if (inherits(design, "pps") || isTRUE(design$pps)) return("pps")
  if (!inherits(design, "survey.design2")) return("old")
  # Without a correction, only the first stage enters a variance.
  for (stage in seq_len(if (is.null(design$fpc$popsize)) 1 else ncol(design$cluster))) {
    strata <- as.character(design$strata[[stage]])
    if (stage > 1 && any(count_within(strata, as.character(design$cluster[[stage - 1]])) > 1)) {
      return("later strata")
    }
    if (any(count_within(design$cluster[[stage]], strata) != design$fpc$sampsize[, stage])) {
      return("subset")
    }
  }
  NULL
}

# For each calibration, the regressions whose residuals replace the scores, and their `order`.
# A regression has the columns `x`, or else one for each `cell`.
regressions <- function(design) {
  on_cells <- function(cell, old) {
    weight <- as.numeric(attr(cell, "weights"))
    list(cell = as.integer(factor(cell)), weight = weight, ratio = as.numeric(old) / weight)
  }
  found <- list()
  order <- integer()
  for (step in design$postStrata) {
    is_raked <- inherits(step, "raking")
    new <- if (is_raked) {
      lapply(step, on_cells, 1)
    } else if (inherits(step, "greg_calibration")) {
      x <- qr.Q(step$qr)[, seq_len(step$qr$rank)]
      list(list(x = as.numeric(x), weight = as.numeric(step$w), ratio = 1 / as.numeric(step$w)))
    } else {
      list(on_cells(step, if (is.null(attr(step, "oldweights"))) 1 else attr(step, "oldweights")))
    }
    # survey goes through the margins of rake() ten times.
    order <- c(order, length(found) + rep(seq_along(new), if (is_raked) 10 else 1))
    found <- c(found, new)
  }
  list(regressions = found, order = order)
}

plain_replicates <- function(design) {
  list(
    variables = design$variables, weight = as.numeric(unlist(weights(design, "sampling"))),
    table = as.numeric(as.matrix(weights(design, "analysis"))), type = design$type,
    scale = as.numeric(design$scale), rscales = as.numeric(design$rscales), mse = isTRUE(design$mse)
  )
}

plain_design <- function(design) {
  fpc <- design$fpc
  list(
    variables = design$variables, weight = as.numeric(1 / design$prob), cluster = design$cluster,
    strata = if (design$has.strata) design$strata[1],
    fraction = if (!is.null(fpc$popsize)) {
      lapply(seq_len(ncol(fpc$popsize)), function(s) as.numeric(fpc$sampsize[, s] / fpc$popsize[, s]))
    },
    single_cluster = getOption("survey.lonely.psu", "fail")
  )
}
