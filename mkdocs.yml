site_name: toustorage
site_description: Batteries for whole fleets on time-of-use tariffs
use_directory_urls: false # so that it opens from the disk too, though without search
hooks: [docs/pages.py]
exclude_docs: "*.py"
extra_css: [wide.css]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            members_order: source
            heading_level: 3
            docstring_style: null

markdown_extensions:
  - attr_list
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start: index.md
  - Examples: examples.md
  - Inputs:
      - meters.md
      - prices.md
      - tariffs.md
      - bills.md
  - Sizing:
      - method.md
      - planning.md
      - solar.md
      - controllers.md
      - studies.md
      - scale.md
  - Feeders:
      - feeders.md
      - limits.md
      - pandapower.md
  - Reference:
      - api.md
      - reference.md
      - figures.md
      - plugins.md
      - architecture.md
