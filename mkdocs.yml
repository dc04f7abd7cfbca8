site_name: survform
site_description: Survival analysis with R's formulas, R's numbers and statsmodels' results
strict: true
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [wide.css, code.css]
hooks: [docs/reference_pages.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: {pygments_lang_class: true}
nav:
  - Start: index.md
  - installation.md
  - tutorial.md
  - gallery.md
  - Prepare:
      - data.md
      - start-stop.md
      - missing-data.md
  - Describe and compare:
      - curves.md
      - comparing-groups.md
      - risk-differences.md
      - population.md
  - Cox models:
      - cox-fitting.md
      - cox-checking.md
      - cox-predicting.md
      - cox-choosing.md
      - random-effects.md
      - many-genes.md
  - Other models:
      - parametric.md
      - extrapolation.md
      - survivors.md
      - competing-risks.md
      - multi-state.md
      - interval-censoring.md
      - non-proportional-hazards.md
      - pseudo-values.md
  - Kinds of study:
      - propensity.md
      - changing-treatment.md
      - censoring.md
      - doubly-robust.md
      - surveys.md
      - prognostic-models.md
  - Report:
      - effects.md
      - plots.md
      - reporting.md
  - Look up:
      - from-r.md
      - from-lifelines.md
      - from-stata.md
      - from-sas.md
      - validation.md
      - Upgrading: upgrading.md
      - simulations.md
      - performance.md
      - dask.md
  - API reference:
      - Index: reference.md
      - reference/data.md
      - reference/curves.md
      - reference/tests.md
      - reference/cox.md
      - reference/parametric.md
      - reference/competing.md
      - reference/interval.md
      - reference/additive.md
      - reference/mean-time.md
      - reference/population.md
      - reference/weights.md
      - reference/missing.md
      - reference/selection.md
      - reference/validation.md
      - reference/reporting.md
  - "Reference: results":
      - reference/results.md
      - reference/fit-estimates.md
      - reference/fit-predictions.md
      - reference/cox-results.md
      - reference/cox-variants.md
      - reference/curve-results.md
      - reference/state-results.md
      - reference/predicted-curves.md
  - "Reference: classes":
      - reference/models.md
      - reference/model-methods.md
      - reference/sklearn.md
      - reference/errors.md
  - Develop:
      - contributing.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false}
            members: false
            line_length: 100
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
