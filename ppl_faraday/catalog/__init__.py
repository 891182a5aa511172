"""Reading, cleaning and splitting rotation-measure catalogues.

`read.read_catalog` takes each input through these steps:

1. `formats` recognises the file and reads it into a `source.Source`.
2. `columns` finds which column plays which role, such as the RM or its error.
3. `rows` and `positions` turn those columns into numbers, in rad/m² and Galactic degrees.
   Like samples and lists of objects, they do so through `measurements`, which reads each cell
   by `grammar`, and each unit by `headings` and `units`.
4. `pool` joins the inputs, and `cleaning` leaves out the rows that cannot be used.

The result is a `table.Catalog`. `splits` then says which of its rows are trusted.
"""
