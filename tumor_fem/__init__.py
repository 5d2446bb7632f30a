"""Recover tumour growth, saturation and initial density from snapshots of cell density."""
