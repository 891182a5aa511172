"""The sphere: HEALPix pixels, spherical harmonics and grids of images."""
