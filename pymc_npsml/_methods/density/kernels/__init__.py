"""The compiled parts of a row's density."""
