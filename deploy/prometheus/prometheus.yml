global:
  scrape_interval: 15s
  evaluation_interval: 30s
rule_files: [alerts.yaml]
scrape_configs:
  # One job per learner and its replicas, named spdstream or spdstream-something: the alerts rely on both.
  # Segments' rates hold values from customers' states, so only a scrape with SPDSTREAM_TOKEN gets them:
  #   authorization: {credentials_file: /run/secrets/spdstream-token}
  - job_name: spdstream
    static_configs:
      - targets: ["learner:8000"]
