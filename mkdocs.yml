site_name: physiotorch
site_description: Beats, signal quality, pressure forecasts and false alarms from ICU waveforms, in PyTorch
copyright: Research software, not a medical device.
strict: true
use_directory_urls: false  # so that the site can be opened from its files
exclude_docs: scripts/
extra_css: [site.css]
hooks: [docs/scripts/site.py]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}

theme:
  name: material
  font: false  # it would be fetched from the network
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - admonition
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/scripts/docstrings.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 100
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^(of|none|places)$"]  # these methods are internal
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}

nav:
  - Home: index.md
  - Getting started:
      - tutorial.md
      - cohort.md
      - alarm-log.md
      - own-labels.md
      - gpus.md
      - notebooks.md
  - Data: [inputs.md, layouts.md, simulation.md, data.md]
  - Jobs: [analysis.md, beats.md, rhythm.md, quality.md, trends.md, forecast.md, alarms.md, dtw.md, published-methods.md]
  - Archives: [command-line.md, results.md, scale.md]
  - Training: [training.md, beats-training.md, windows.md, configuration.md]
  - Project: [glossary.md, changelog.md, contributing.md]
  - Reference: [api.md]  # the hook adds a page for each package
not_in_nav: notebooks/*
