"""The model of Oppermann et al. 2015: its NumPyro statement, its solver, predictions and NUTS."""
