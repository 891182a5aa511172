"""Separate rotation measures into foreground, extragalactic part and noise."""
