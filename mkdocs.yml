site_name: jaxrel
strict: true
use_directory_urls: false
exclude_docs: "*.py"

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            show_root_toc_entry: false
            show_if_no_docstring: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            members_order: alphabetical
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false

nav:
  - Start:
      - Getting started: index.md
      - conventions.md
      - choosing.md
      - sharp-edges.md
  - Model the motion:
      - truth-model.md
      - real-earth.md
  - Plan a manoeuvre:
      - guidance.md
      - finite-thrust.md
      - constraints.md
      - feedback.md
  - Assess errors and risk:
      - dispersion.md
      - navigation.md
      - safety.md
      - conjunctions.md
  - Run a study:
      - scenarios.md
      - files.md
      - plots.md
      - waiting.md
      - scaling.md
  - Reproduce a paper:
      - papers.md
      - chernick-damico.md
      - bevilacqua-lovell.md
      - van-der-ha-mugellesi.md
      - bennett-schaub.md
      - sengupta-vadali.md
  - Look up:
      - glossary.md
      - performance.md
      - architecture.md
  - Reference:
      - reference/orbits.md
      - reference/maneuvers.md
      - reference/relative.md
      - reference/truth.md
      - reference/models.md
      - reference/guidance.md
      - reference/control.md
      - reference/navigation.md
      - reference/safety.md
      - reference/dispersion.md
      - reference/refine.md
      - reference/formats.md
      - reference/plot.md
      - reference/earth.md
      - reference/study.md
      - reference/status.md
