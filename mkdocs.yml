site_name: rare_is
theme: readthedocs
use_directory_urls: false
nav:
  - Getting started: index.md
  - Stating a problem: problems.md
  - Inertia: inertia.md
  - Walls: walls.md
  - Jump processes: jumps.md
  - The time step: time_step.md
  - Choosing a method: methods.md
  - Judging a result: judging.md
  - Routes: routes.md
  - Passage times and rates: passage.md
  - Molecules: molecules.md
  - Methods:
      - The main method: solvers/controlled.md
      - Splitting: solvers/splitting.md
      - The HJB grid: solvers/hjb.md
      - LSMC and deep BSDE: solvers/bsde.md
      - REINFORCE and TD3: solvers/reinforcement.md
      - Chains and large deviations: chains.md
  - Search: search.md
  - Storage: storage.md
  - Clusters and GPUs: clusters.md
  - Plots: plots.md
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
