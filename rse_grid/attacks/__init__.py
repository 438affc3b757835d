"""Signals, actions and adversaries."""
