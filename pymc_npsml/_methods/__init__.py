"""The methods, one folder each, with ``api`` as the class that users call.

``replication`` and ``surrogate`` hold what several methods share.
"""
