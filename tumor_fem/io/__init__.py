"""Case files, meshes, images, tables and results."""
