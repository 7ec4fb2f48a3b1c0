"""Criteria: a model, data and a method. Each gives one number a parameter value; higher is better."""
