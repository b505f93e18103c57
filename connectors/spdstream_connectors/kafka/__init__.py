"""Kafka through kafka-python: the source, the policy topic and the dead-letter topic."""
