"""From FITS and text files to arrays: headers, units and tables."""
