"""Simulated catalogues whose truth is known.

`surveys` lays out the positions and errors, `skies` gives a Galactic foreground at any position,
`calibration` adds a survey's own effects, and `catalogs` puts them together with φ_e and noise.
"""
