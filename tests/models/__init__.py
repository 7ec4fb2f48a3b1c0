"""What users write, and the built-in models."""
