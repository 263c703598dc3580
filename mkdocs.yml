site_name: rare_is
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
nav:
  - Getting started: index.md
  - Gallery: gallery.md
  - Problems:
      - Stating a problem: problems.md
      - The time step: time_step.md
      - Walls: walls.md
      - Inertia: inertia.md
      - Molecules: molecules.md
      - Jump processes: jumps.md
      - Chains and large deviations: chains.md
  - Results:
      - Judging a result: judging.md
      - Routes: routes.md
      - Passage times and rates: passage.md
      - Plots: plots.md
  - Methods:
      - Choosing a method: methods.md
      - The main method: solvers/controlled.md
      - Splitting: solvers/splitting.md
      - The HJB grid: solvers/hjb.md
      - LSMC and deep BSDE: solvers/bsde.md
      - REINFORCE and TD3: solvers/reinforcement.md
  - Working with it:
      - Search: search.md
      - Storage: storage.md
      - Clusters and GPUs: clusters.md
  - Reference:
      - Benchmarks: benchmarks.md
      - API reference: api.md
      - Architecture: architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_source: false
