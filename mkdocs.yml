site_name: npri-jax
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site.css]
nav:
  - Home: index.md
  - Tutorials: [survey-tutorial.md, study-tutorial.md]
  - Measuring: [indices.md, ranks.md, own-index.md, estimators.md, inference.md, surveys.md, options.md, coverage.md, differences.md]
  - Running: [command-line.md, files.md, studies.md, checkpoints.md, batches.md, large-data.md, jax.md, benchmarks.md]
  - Looking up: [reference.md, changelog.md]
  - For contributors: [contributing.md, architecture.md, costs.md, formats.md]
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false, warn_missing_types: false }
            filters: ["!^_"]
            group_by_category: false
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
