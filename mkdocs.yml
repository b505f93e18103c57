site_name: spdstream
site_dir: build/site
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.superfences]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start:
      - index.md
      - framing.md
  - Guides:
      - From an export: tutorial.md
      - From a hand rule: rollout.md
      - From a warehouse: nightly.md
      - From a Kafka topic: kafka.md
  - Using it:
      - logs.md
      - features.md
      - Memory: memory.md
      - rules.md
      - deciding.md
      - campaigns.md
      - clients.md
      - experiment.md
      - The first year: earning.md
      - forecast.md
      - checks.md
      - gate.md
      - budgets.md
      - drift.md
      - python.md
  - Operating it:
      - service.md
      - ledger.md
      - deploy.md
      - runbook.md
      - scale.md
      - spark.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/http.md
      - reference/metrics.md
      - formats.md
  - Background:
      - method.md
      - classic.md
      - quality.md
      - speed.md
      - development.md
