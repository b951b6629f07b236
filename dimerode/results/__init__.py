"""Names, dimensions and units of datasets, and their files."""
