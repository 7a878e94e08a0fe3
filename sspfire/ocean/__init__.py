"""Other models' flows, from NetCDF files. The first rank alone reads them, and only `reader.py` knows of the others."""
