"""Where transitions come from and where policies go: Kafka, files and the embedded inbox."""
