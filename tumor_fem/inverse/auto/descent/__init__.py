"""Bring one stage to its optimum."""
