"""Event summaries and the pair statistics, as plain functions of arrays."""
