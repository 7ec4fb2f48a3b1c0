"""Tasks, checkpoints and stored files."""
