"""Read and write files. Nothing here knows the case file."""
