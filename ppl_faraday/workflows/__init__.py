"""Whole jobs, from catalogue to result: what the Python API and the commands run."""
