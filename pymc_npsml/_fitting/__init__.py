"""Frequentist fitting. It knows a criterion only through the interface in ``_criteria.base``."""
