"""Tests of a row's density."""
