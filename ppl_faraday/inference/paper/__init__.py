"""The solver of Oppermann et al. 2015, appendix B."""
