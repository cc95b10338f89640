"""Reading scenarios, tables, rasters and polygons, and writing results."""
