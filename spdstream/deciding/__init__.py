"""Arms, records and the recorder: only what a client loads."""
