"""The second stage with the time unknown: what one scan tells of a tumour."""
