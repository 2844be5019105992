"""One fitting method a file: a `Problem` in, a frozen record out. Private."""
