"""One field for a report or a GIS: as a map, as a film, or as a georeferenced file."""
