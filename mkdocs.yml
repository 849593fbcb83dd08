site_name: markovbn
site_description: Sparse-matrix Markov analysis of Boolean networks
strict: true
exclude_docs: |
  _site/

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Coming from another tool: coming-from.md
  - Mathematics and conventions: mathematics.md
  - Manual:
      - Questions by node name: questions.md
      - Command line: command-line.md
      - Model files: formats.md
      - Bundled models: datasets.md
      - Noise and the long run: noise.md
      - The limit of small noise: limit.md
      - The length of a series: counting.md
      - Time series: timeseries.md
      - Series files: series-files.md
      - Large networks: large.md
      - Asynchronous and probabilistic models: nondeterministic.md
      - Random networks: ensembles.md
      - Sweeps: sweeps.md
      - Plots: plots.md
  - Methods:
      - Reduction: reduction.md
      - Solvers and their errors: solvers.md
      - Estimates by sampling: sampling.md
      - References: references.md
  - The paper reproduced: paper.md
  - Limits: limits.md
  - Benchmarks: benchmarks.md
  - API reference:
      - markovbn: api/markovbn.md
      - markovbn.timeseries: api/timeseries.md
      - markovbn.ensembles: api/ensembles.md
      - markovbn.plot: api/plot.md
      - markovbn.datasets: api/datasets.md
  - Architecture: architecture.md
  - Contributing: contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

hooks:
  - docs/_site/reference.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
