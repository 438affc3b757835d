"""Campaigns, results, analysis and comparisons."""
