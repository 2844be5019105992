site_name: saeglm
site_description: Small area estimation in Python
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [docs/site/hooks.py]
watch: [README.md, vignettes, saeglm]

theme:
  name: material
  font: false  # The default fonts would be fetched from the internet.
  features: [navigation.footer, content.code.copy, search.highlight]

validation:
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: public
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

# Paths start at the top of the repository. A page that is not listed goes under "More".
nav:
  - Start: docs/index.md
  - Overview and installation: README.md
  - Tasks:
      - A proportion from a household survey: vignettes/1-first-estimate.md
      - A poverty map: vignettes/9-poverty-map.md
      - A disease map: vignettes/7-disease-mapping.md
      - A poll: vignettes/8-post-stratifying-a-poll.md
      - From three files to a report: vignettes/10-report.md
      - Only published estimates: vignettes/5-fay-herriot.md
      - Only census tables: vignettes/3-no-microdata.md
      - A weighted survey: vignettes/2-survey-to-map.md
      - Comparing the methods: vignettes/4-choosing-a-method.md
      - Checking a fit against R: vignettes/6-validating-against-r.md
  - Data:
      - Files, labels and codes: docs/data.md
      - Survey designs and direct estimates: docs/survey.md
      - Populations: docs/populations.md
      - Large censuses: docs/scale.md
      - Bundled data: data/README.md
  - Models:
      - Formulas: docs/formulas.md
      - Other outcomes: docs/outcomes.md
      - Maps, times and slopes: docs/effects.md
      - Transforms: docs/transforms.md
      - Fay-Herriot models: docs/fay-herriot.md
      - Which model?: docs/choosing.md
      - Fitting: docs/fitting.md
      - Results: docs/results.md
      - Model checks: docs/checks.md
      - Saving a fit: docs/saving.md
  - Estimates:
      - Area estimates: docs/estimates.md
      - Poverty and inequality: docs/poverty.md
      - Intervals for point fits: docs/intervals.md
      - Plots and maps: docs/plots.md
      - The report: docs/report.md
  - Methods:
      - INNA, the default: docs/method-inna.md
      - The sparse sampler: docs/method-sparse.md
      - Maximum likelihood and REML: docs/method-ml.md
      - Empirical Bayes: docs/method-eb.md
      - Gibbs: docs/method-gibbs.md
      - Griddy-Gibbs: docs/method-griddy.md
      - Metropolis: docs/method-metropolis.md
  - Evidence:
      - Comparison with R: docs/r-comparison.md
      - Validation of the samplers: docs/validation.md
      - Simulation studies: docs/studies.md
      - Benchmarks: docs/benchmarks.md
  - Reference:
      - Functions and classes: docs/api.md
      - Glossary: docs/glossary.md
      - Limits: docs/limits.md
      - Coming from R: docs/from-r.md
      - Bibliography: docs/bibliography.md
      - Working on saeglm: docs/development.md
