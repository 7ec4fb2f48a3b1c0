"""Tests of states and forecasts."""
