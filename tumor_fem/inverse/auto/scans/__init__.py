"""What the scans show before any fit."""
