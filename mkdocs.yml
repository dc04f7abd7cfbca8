site_name: survform
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [wide.css]
exclude_docs: "*.py"
validation:
  anchors: warn
markdown_extensions: [pymdownx.superfences]
nav:
  - Start: index.md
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
      - reference.md
      - reference-results.md
      - reference-models.md
      - validation.md
      - Upgrading: upgrading.md
      - simulations.md
      - performance.md
      - dask.md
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
            extensions: [docs/public.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
