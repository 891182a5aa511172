"""NUTS: chains, and the targets that they sample."""
