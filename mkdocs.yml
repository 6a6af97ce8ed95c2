site_name: lightning-dufp
site_description: Which of these unlabelled inputs did my classifier get wrong?
use_directory_urls: false  # So that site/ can be read from the disk.
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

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
            docstring_style: google
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - index.md
      - tutorial.md
      - concepts.md
      - when-to-use.md
  - How to:
      - how-to/checkpoint.md
      - how-to/hugging-face.md
      - how-to/several-gpus.md
      - how-to/cloud-folders.md
      - how-to/no-trainer.md
      - how-to/own-ranker.md
  - Guide:
      - callback.md
      - logs.md
      - rankers.md
      - labelling-page.md
      - review.md
      - labelling.md
      - supported.md
      - platforms.md
  - Evidence:
      - method.md
      - study.md
      - study/pools.md
      - study/results.md
      - speed.md
  - Reference:
      - api/callback.md
      - api/ranking.md
      - api/rankers.md
      - api/metrics.md
      - formats.md
      - architecture.md
