"""Parser of delimited tables: CSV, TSV, ECSV and whitespace-separated columns."""

from spreadlayer.sweep.io.delimited.table import TextTable, parse_table

__all__ = ["TextTable", "parse_table"]
