"""Read, check and write the files that state studies and programmes."""
