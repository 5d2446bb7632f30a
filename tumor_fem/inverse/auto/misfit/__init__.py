"""How far a solution lies from the scans, given their errors."""
