"""Formatting of the results of `analysis` as tables, figures and the report."""
