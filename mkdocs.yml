site_name: jaxsimplex
site_description: Gradients from function values alone, in JAX, with error bounds that hold
site_dir: build/site
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
nav:
  - index.md
  - tutorial.md
  - migrating.md
  - Guides:
      - gradients.md
      - optimisers.md
      - hessians.md
      - samples.md
      - meshes.md
      - batches.md
      - optax.md
      - sweeps.md
      - gpus.md
      - deployment.md
  - Explanations:
      - choosing.md
      - search.md
      - bounds.md
      - derivation.md
      - architecture.md
  - Reference:
      - api.md
      - failures.md
      - benchmarks.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
