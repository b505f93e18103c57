"""Settings and commands: the only place that wires connectors to the service."""
