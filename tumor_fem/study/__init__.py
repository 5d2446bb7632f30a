"""A cohort: fit many subjects, side by side, and pool them."""
