site_name: iboss-stream
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [docs/home.py]
exclude_docs: "*.py"

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]

nav:
  - Home: index.md
  - tutorial.md
  - Guides:
      - Reading data: [inputs.md, files.md, formulas.md]
      - Fitting: [choosing.md, intervals.md, effects.md, instruments.md, ab-test.md, predictions.md, select.md]
      - Streams: [windows.md, drift.md, state.md]
      - Ways in: [cli.md, kafka.md, messages.md, river.md, sklearn.md, dask.md]
  - Reference: [api.md, glossary.md, method.md, performance.md, paper.md, CHANGELOG.md]
  - For contributors: [internals.md, formats.md]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [docs/signatures.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
