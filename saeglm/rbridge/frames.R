# R's data frames and survey designs as plain vectors, for the conversion to Python.

# A column as list(kind, values, missing, ...), with no NA among the values.
plain_column <- function(column) {
  if (is.matrix(column) && ncol(column) == 1) column <- column[, 1]  # As scale() leaves it.
  if (inherits(column, "POSIXlt")) column <- as.POSIXct(column)
  if (!is.atomic(column) || !is.null(dim(column)) || is.complex(column) || is.raw(column)) {
    return(list(kind = "unknown"))
  }
  if (inherits(column, "integer64")) return(list(kind = "integer64", values = unclass(column)))
  if (is.factor(column)) {
    column <- factor(column, levels(column), exclude = NA)  # pandas has no level for NA.
    return(list(kind = "factor", values = replace(as.integer(column), is.na(column), 0L),
                levels = enc2utf8(levels(column)), ordered = is.ordered(column)))
  }
  if (inherits(column, c("Date", "POSIXct"))) {
    seconds <- as.numeric(column) * if (inherits(column, "Date")) 86400 else 1
    return(list(kind = "time", values = seconds, zoned = inherits(column, "POSIXct")))
  }
  missing <- is.na(column)
  values <- as.vector(unclass(column))
  kind <- typeof(values)
  values[missing] <- vector(kind, 1)
  list(kind = kind, values = if (kind == "character") enc2utf8(values) else values,
       missing = missing)
}

plain_frame <- function(frame) {
  list(names = enc2utf8(names(frame)), rows = nrow(frame), columns = lapply(frame, plain_column),
       row_names = if (is.character(attr(frame, "row.names"))) enc2utf8(row.names(frame)))
}

# The reverse of plain_column, for the kinds that Python sends.
r_frame <- function(names, columns) {
  list2DF(setNames(lapply(columns, function(column) {
    values <- replace(column$values, column$missing, NA)
    switch(column$kind,
           factor = structure(values, levels = column$levels,
                              class = c(if (column$ordered) "ordered", "factor")),
           time = .POSIXct(values, "UTC"),
           values)
  }), names))
}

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
  if (any(is.infinite(design$prob))) return("subset")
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
