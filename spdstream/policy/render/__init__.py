"""A policy as people and databases read it: as a table, as rules and as SQL."""
