"""The `rse-grid` command."""
