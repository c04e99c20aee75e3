site_name: qjax
site_description: Teletraffic and queueing models in JAX
use_directory_urls: false  # so that the built pages open from a folder too
hooks: [tools/manual.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site fetches nothing from elsewhere
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: false
            show_root_toc_entry: false
            show_bases: false
            separate_signature: true
            members_order: __all__
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }

nav:
  - index.md
  - Guides:
      - tutorial.md
      - spreadsheets.md
      - dimensioning.md
      - optimising.md
      - day.md
      - logs.md
      - radio-planning.md
      - network-planning.md
      - sweeps.md
      - large-sweeps.md
      - aggregating.md
      - gpu.md
      - simulation.md
      - training.md
      - forecasts.md
      - own-models.md
      - elastic-users.md
      - command-line.md
      - faq.md
  - Models:
      - models/index.md
      - models/erlang.md
      - models/multirate.md
      - models/network.md
      - models/resource.md
      - models/radio.md
      - models/fractional.md
      - models/retrial.md
      - models/priority.md
      - models/markov.md
      - distributions.md
  - Measured:
      - accuracy.md
      - papers.md
      - performance.md
  - Reference:
      - reference.md
      - glossary.md
      - api/models.md
      - api/sweep.md
      - api/design.md
      - api/dist.md
      - api/radio.md
      - api/declare.md
      - code.md
