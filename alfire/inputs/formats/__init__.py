"""One reader for each file format. They run on one rank, and import their libraries only when they are used."""
