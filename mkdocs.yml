site_name: gpu_pasr
site_description: Error bars for random forests
site_dir: build/site
strict: true
exclude_docs: |
  *.py
  __pycache__/
use_directory_urls: false  # so that the site opens from the disk

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs, navigation.sections]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - def_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # The names are imported lazily, and shared parameters are filled in at import.
            force_inspection: true
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            inherited_members: true
            extensions: [docs/api/choices.py]
            filters: ["!^_", "!_$", "!^floor$", "!_request$", "!^get_metadata_routing$"]
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - index.md
      - install.md
      - tutorial.md
      - glossary.md
      - troubleshooting.md
      - method.md
  - Guides:
      - Get intervals:
          - intervals.md
          - outcome-intervals.md
          - tuning.md
          - plots.md
          - saving.md
          - command-line.md
      - Check them:
          - evaluation.md
          - training-rows.md
          - outside.md
          - diagnostics.md
      - Bring your data or model:
          - tables.md
          - groups.md
          - weights.md
          - existing-models.md
          - pipelines.md
      - Ask about features:
          - effects.md
          - importance.md
          - joint-inference.md
      - Use another forest:
          - quantile-forests.md
          - survival-forests.md
          - causal-forests.md
          - honest-forests.md
      - Run a large job:
          - learned-floor.md
          - memory.md
          - long-jobs.md
          - backends.md
          - gpu.md
          - cuml.md
  - API:
      - api/estimators.md
      - api/results.md
      - api/functions.md
      - api/displays.md
  - Evidence:
      - evidence/index.md
      - evidence/speed.md
      - evidence/coverage.md
      - evidence/real-data.md
      - evidence/joint.md
      - evidence/effects.md
      - evidence/groups.md
      - evidence/weights.md
      - evidence/pipelines.md
      - evidence/other-forests.md
      - evidence/floor.md
      - evidence/checks.md
      - evidence/reproduction.md
      - evidence/gpu.md
  - Development:
      - development.md
      - engine.md
      - cuda-grower.md
      - file-format.md
