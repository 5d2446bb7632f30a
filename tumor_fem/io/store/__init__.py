"""What a run keeps in its output folder, and how that is kept safe."""
