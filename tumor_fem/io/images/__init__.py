"""Values on voxels or pixels."""
