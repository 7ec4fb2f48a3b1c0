"""Start values, searches and bounds."""
