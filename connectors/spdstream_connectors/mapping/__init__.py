"""One mapping from a log's own fields to transitions, for Kafka, HTTP and files alike. See docs/logs.md."""
