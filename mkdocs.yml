site_name: dynbep
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: |
  *.py
  *.pyc
validation:
  anchors: warn
theme:
  name: material
  font: false
extra_css: [site/style.css]
hooks: [docs/site/hooks.py]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            line_length: 88
            show_source: false
            show_bases: false
nav:
  - Home: index.md
  - ideas.md
  - tutorial.md
  - gallery.md
  - problems.md
  - certificates.md
  - running.md
  - flows-and-schemes.md
  - noise.md
  - studies.md
  - methods.md
  - checks.md
  - cvxpy.md
  - files.md
  - command-line.md
  - extending.md
  - performance.md
  - papers.md
  - proofs.md
  - architecture.md
  - Reference:
      - reference/dynbep.md
      - reference/results.md
      - reference/dynbep.sets.md
      - reference/dynbep.functions.md
      - reference/dynbep.bifunctions.md
      - reference/dynbep.flows.md
      - reference/discrete.md
      - reference/dynbep.catalog.md
      - reference/dynbep.toolkit.md
