site_name: epiocp
site_description: Verified optimal interventions for epidemic models
use_directory_urls: false  # so that the pages can be opened as files
strict: true
hooks: [docs/site/hooks.py]
exclude_docs: |
  /site/*.py
  /images/*.py
extra_css: [site/style.css]
watch: [README.md, epiocp, notebooks]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # its fonts would come from the network
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette: {primary: blue grey}

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/docstrings.py]
            docstring_options: {returns_multiple_items: false, returns_named_value: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_attribute_values: false
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Notebooks: notebooks/README.md
  - Stating and solving:
      - models.md
      - constraints.md
      - delays.md
      - simulation.md
      - figures.md
      - command-line.md
      - troubleshooting.md
  - For a paper:
      - analysis.md
      - periodic.md
      - invasion.md
      - switches.md
      - cross-check.md
      - studies.md
      - uncertainty.md
      - reading-data.md
      - data-and-fitting.md
  - Background:
      - catalogue.md
      - method.md
      - error-estimate.md
      - performance.md
      - file-format.md
      - contributing.md
  - API reference:
      - reference/problems.md
      - reference/results.md
      - reference/analysis.md
      - reference/studies.md
      - reference/data.md
      - reference/errors.md
