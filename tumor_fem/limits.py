"""Limits on input size. They sit well above real use and turn a typo into a quick refusal."""

MAX_CELLS = 500_000_000
MAX_STEPS = 100_000
MAX_VOXELS = 1_000_000_000
MAX_FORMULA_DEPTH = 40
MAX_FORMULA_LENGTH = 2_000
