site_name: jaxprice
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            filters: ["!^_", "^__call__$"]
nav:
  - index.md
  - Tutorials:
      - tutorials/shop.md
      - tutorials/own-problem.md
      - tutorials/posterior.md
      - tutorials/learned-policy.md
  - Guides:
      - command-line.md
      - sales-files.md
      - rules.md
      - price-tests.md
      - solvers.md
      - problems.md
      - analysis.md
      - estimation.md
      - simulation.md
      - learned-policies.md
      - tasks.md
      - scaling.md
  - Models:
      - models/reference-price.md
      - models/stock.md
      - models/competition.md
      - models/repricing.md
      - models/learning.md
      - models/calibration.md
      - models/histories.md
      - models/categories.md
      - models/advice.md
  - Results:
      - benchmarks.md
      - papers.md
      - collusion.md
  - API:
      - api/main-job.md
      - api/markets.md
      - api/control.md
      - api/analysis.md
      - api/estimation.md
      - api/simulation.md
      - api/neural.md
      - api/repricing.md
      - api/learning.md
      - api/plots.md
  - contributing.md
