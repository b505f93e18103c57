"""Every decision and outcome, stored once as Parquet, and the queries on them. docs/ledger.md gives the format."""
