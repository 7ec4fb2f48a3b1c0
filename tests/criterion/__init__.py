"""The core that every criterion shares."""
