site_name: jkf
site_description: Kalman filtering in JAX
site_dir: build/site
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /examples/
extra_css: [style.css]

theme:
  name: readthedocs
  navigation_depth: 3

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: { use_pygments: false }
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/doctests.py]
            filters: ["!^_", "!^(ARRAYS|CODES|IS_COMMON|KEEPS_VARIANCES|REQUIRED|SETTINGS)$"]
            heading_level: 3
            inherited_members: true
            members_order: [__all__, source]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - A study: tutorials/study.md
      - Tuning: tutorials/tuning.md
      - Training: tutorials/training.md
  - Basics:
      - conventions.md
      - failures.md
      - first-calls.md
      - forms.md
      - transformations.md
      - migrating.md
  - Learning from data:
      - time-series.md
      - fitting.md
      - tuning.md
      - training.md
  - Tracking and design:
      - studies.md
      - real-time.md
      - systems.md
      - nonlinear.md
      - outliers.md
      - switching.md
  - Reference:
      - api.md
      - performance.md
      - architecture.md
