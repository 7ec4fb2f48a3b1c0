"""The one place where users' data is checked and becomes float arrays.

``frames`` reads the numbers, ``clock`` the time in their index, ``spacing`` the periods between
rows, and ``table`` puts them together.
"""

from .frames import Frame, number_units, read_frame, read_labels
from .table import Data, Order, read_data

__all__ = ["Data", "Frame", "Order", "number_units", "read_data", "read_frame", "read_labels"]
