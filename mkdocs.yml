site_name: survform
theme: readthedocs
exclude_docs: "*.py"
nav:
  - index.md
  - tutorial.md
  - Tasks:
      - data.md
      - curves.md
      - comparing-groups.md
      - cox-fitting.md
      - cox-checking.md
      - cox-predicting.md
      - cox-choosing.md
      - prognostic-models.md
      - random-effects.md
      - many-genes.md
      - start-stop.md
      - parametric.md
      - competing-risks.md
      - pseudo-values.md
      - population.md
      - interval-censoring.md
      - non-proportional-hazards.md
      - surveys.md
      - propensity.md
      - missing-data.md
      - plots.md
      - effects.md
      - reporting.md
      - dask.md
  - Look up:
      - from-r.md
      - from-lifelines.md
      - reference.md
      - validation.md
      - performance.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            extensions: [docs/docstrings.py]
            heading_level: 3
            inherited_members: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
