site_name: pymc-npsml
strict: true
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Getting started: index.md
  - Using it:
      - methods.md
      - simulators.md
      - counts.md
      - passages.md
      - data.md
      - pymc.md
      - fitting.md
      - prediction.md
      - diagnostics.md
      - clusters.md
      - storage.md
      - migrating.md
  - The methods:
      - npsml.md
      - filter.md
      - latent.md
      - snpmd.md
  - Measured:
      - accuracy.md
      - measurements.md
      - performance.md
  - Reference:
      - api.md
      - glossary.md
      - bibliography.md
  - For developers:
      - architecture.md
      - contributing.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
