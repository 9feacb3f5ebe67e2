# The manual, which `make docs` builds with Zensical.
site_name: alfire
site_description: Where to put actuators, and how hard to drive them
site_dir: build/site
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options: { show_source: false, show_root_heading: true, show_root_full_path: false, heading_level: 2, show_bases: false, filters: ["!^_", "!^check$"] }
markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.superfences
  - pymdownx.snippets: { check_paths: true }
  - l2m4m:LaTeX2MathMLExtension
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - What it is for: index.md
  - Installing: install.md
  - Tutorial: tutorial.md
  - Gallery:
      - gallery/heat.md
      - gallery/groundwater.md
      - gallery/stimulation.md
      - gallery/corrosion.md
      - gallery/pollution.md
  - How to:
      - how-to/mesh.md
      - how-to/beta.md
      - how-to/sweep.md
      - how-to/fit.md
      - how-to/failures.md
      - how-to/yield.md
      - how-to/trust.md
      - how-to/trouble.md
      - how-to/cluster.md
  - Reference:
      - glossary.md
      - problem-file.md
      - geometry.md
      - units.md
      - files.md
      - logs.md
      - quantities.md
      - devices.md
      - time.md
      - nonlinear.md
      - combinations.md
      - command-line.md
      - results.md
      - api.md
      - docstrings.md
  - Background:
      - method.md
      - accuracy.md
      - validation.md
      - paper.md
      - performance.md
      - architecture.md
      - citing.md
