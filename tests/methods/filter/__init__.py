"""The filters of a hidden state."""
