"""Reading, cleaning and splitting rotation-measure catalogues."""
