"""Users' files: archives, MATLAB, FITS, text and series."""
