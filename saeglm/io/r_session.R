# Warnings and errors go back as values, to be shown with the result and not on the console.
attempt <- function(f, arguments) {
  said <- character()
  keep <- function(condition) {
    said <<- union(said, trimws(conditionMessage(condition)))
    tryInvokeRestart(if (inherits(condition, "warning")) "muffleWarning" else "muffleMessage")
  }
  error <- NULL
  value <- tryCatch(
    withCallingHandlers(do.call(f, arguments), warning = keep, message = keep),
    error = function(condition) {
      error <<- trimws(conditionMessage(condition))
      NULL
    }
  )
  list(value = value, error = error, said = said)
}
