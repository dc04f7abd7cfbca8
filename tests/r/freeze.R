# Shared by the scripts here. Each is run from the project's root, and writes the JSON beside it.
suppressMessages({library(survival); library(splines); library(jsonlite)})

dataset <- function(name) read.csv(sprintf("survform/datasets/%s.csv", name))

freeze <- function(name, values) {
  lines <- sprintf("%s:%s", vapply(names(values), function(key) toJSON(unbox(key)), ""),
    vapply(values, toJSON, "", digits = I(13), auto_unbox = TRUE, na = "null", force = TRUE))
  writeLines(c("{", paste(lines, collapse = ",\n"), "}"), sprintf("tests/r/%s.json", name))
}
