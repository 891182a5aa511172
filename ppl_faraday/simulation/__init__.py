"""Simulated catalogues whose truth is known."""
