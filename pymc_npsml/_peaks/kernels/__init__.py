"""The compiled surface."""
