site_name: spidec_jax
site_description: An ODE solver in JAX for models whose states cannot be negative.
site_dir: build/site
use_directory_urls: false  # So that the site also opens from the disk.
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - Solving:
      - interface.md
      - solvers.md
      - switches.md
      - steady_states.md
      - diffrax.md
      - accelerators.md
      - failures.md
  - Fitting:
      - fitting.md
      - tables.md
      - nonmem.md
      - populations.md
      - intervals.md
  - SBML and PEtab: sbml.md
  - Recipes:
      - recipes/scipy.md
      - recipes/diffrax.md
      - recipes/desolve.md
      - recipes/numpyro.md
      - recipes/dosing.md
      - recipes/compile_cache.md
  - Notebooks: []  # Filled in by the hooks.
  - API reference:
      - api/solving.md
      - api/fitting.md
      - api/sbml.md
      - api/problems.md
  - Background:
      - method.md
      - performance.md
      - paper.md
      - code.md
      - CHANGELOG.md
