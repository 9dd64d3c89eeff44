site_name: dia-agent
strict: true
use_directory_urls: false  # So that the site also opens from the disk.
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: mkdocs
  highlightjs: false  # It would load a script from elsewhere.
  navigation_depth: 3
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - how-to/install.md
      - how-to/plan.md
      - how-to/outcomes.md
      - how-to/metrics.md
      - how-to/costs.md
      - how-to/covariates.md
      - how-to/backend.md
      - how-to/openfeature.md
      - how-to/mqtt.md
      - how-to/campaign.md
      - how-to/consent.md
      - how-to/change.md
      - how-to/lost-data.md
      - how-to/results.md
      - how-to/set-aside.md
      - how-to/analyze.md
      - how-to/predict.md
      - how-to/estimator.md
      - how-to/simulate.md
      - how-to/deploy.md
      - how-to/broker.md
      - how-to/monitor.md
      - how-to/back-up.md
      - how-to/upgrade.md
      - how-to/erase.md
  - Explanations:
      - explanation/idea.md
      - explanation/assumptions.md
      - explanation/verdict.md
      - explanation/design.md
      - explanation/audit.md
      - explanation/methods.md
      - explanation/benchmarks.md
      - explanation/architecture.md
      - explanation/glossary.md
  - Reference:
      - reference/api.md
      - reference/commands.md
      - reference/events.md
      - reference/topics.md
      - reference/views.md
      - reference/findings.md
      - reference/files.md
      - reference/limits.md
