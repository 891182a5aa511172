"""How the extragalactic RMs of a sample are distributed, given a fit."""
