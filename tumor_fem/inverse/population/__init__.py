"""The law of a population, from its subjects' fits. All of it is serial."""
