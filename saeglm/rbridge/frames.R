# Our tables as data frames.

# Each column is list(kind, values, missing), and a factor has `levels` and `ordered` too.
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
