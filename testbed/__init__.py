"""What tests and benchmarks both stand on: simulated systems, runs on them, and the real command as a process."""
