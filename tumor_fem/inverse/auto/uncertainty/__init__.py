"""What a finished fit can and cannot tell."""
