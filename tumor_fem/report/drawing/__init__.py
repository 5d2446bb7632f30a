"""Draw fields on a mesh, whatever they mean."""
