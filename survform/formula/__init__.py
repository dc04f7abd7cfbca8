"""From an R formula and a table to arrays: parser, evaluator, terms, design and model frame."""
