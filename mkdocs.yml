# `make docs` builds the site. Its pages open from a folder; only the search needs a web server.
site_name: fracfem
docs_dir: build/manual
site_dir: build/site
use_directory_urls: false
hooks: [scripts/site_hooks.py]
validation:
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            extensions: [scripts/site_hooks.py]
            filters: ["!^_"]
            docstring_options: { warnings: false }
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }
nav:
  - Start:
      - Overview: README.md
      - docs/guide.md
      - docs/models.md
      - docs/gallery.md
      - CHANGELOG.md
  - Tutorials:
      - docs/tutorials/paper.md
      - docs/tutorials/fit.md
      - docs/tutorials/mesh.md
  - Models:
      - docs/experiments.md
      - docs/transport.md
      - docs/nonlinear.md
      - docs/waves.md
  - Geometry and data:
      - docs/shapes.md
      - docs/mesh-files.md
      - docs/fitting.md
      - docs/measurements.md
      - The demos' data: demos/data/README.md
  - Look up:
      - docs/problem-file.md
      - docs/api.md
      - reference.md
      - docs/results.md
      - docs/clusters.md
      - docs/troubleshooting.md
  - Background:
      - docs/method.md
      - docs/verification.md
      - docs/performance.md
      - docs/architecture.md
