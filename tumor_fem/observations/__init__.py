"""Measured densities, and where they sit on the mesh."""
