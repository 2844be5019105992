# The designs of R's survey package as plain vectors.

count_within <- function(unit, parent) {
  ave(as.integer(!duplicated(data.frame(parent, unit))), parent, FUN = sum)
}

# What a design has that a SurveyDesign cannot hold, or NULL.
design_obstacle <- function(design) {
  if (inherits(design, "svyrep.design")) return("replicate")
  if (inherits(design, c("twophase", "twophase2"))) return("two-phase")
  if (inherits(design, c("DBIsvydesign", "ODBCsvydesign"))) return("database")
  if (inherits(design, "svyimputationList")) return("imputed")
  if (!is.null(design$postStrata)) return("calibrated")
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
