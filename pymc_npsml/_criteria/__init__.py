"""Criteria: a model, data and a method. Each scores a parameter value; higher is better."""
