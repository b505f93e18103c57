"""The loop that consumes, learns, checkpoints and publishes. docs/service.md describes it from outside."""
