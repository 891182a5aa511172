"""The readers of each file format.

`detect.load` is the way in. It recognises an input by its content and calls a reader, which gives a
`Source`: the table as stored, with the units and frames that the file declares. What the columns
mean is decided later, outside this package.

    unpack        decompression and text encodings, for every reader
    fits_table    FITS, through astropy
    containers    Parquet, HDF5, xlsx and VOTable, which other libraries parse
    text          delimited and aligned text; `layout` finds its separator and header, and `cells`
                  gives its columns their types
    latex         LaTeX tables, as rows of cells for `text`
    psrcat        the ATNF pulsar catalogue, likewise
    taylor        the file of Taylor, Stil and Sunstrum (2009)

`detect` hands ECSV, CDS and IPAC tables to astropy itself.
"""
