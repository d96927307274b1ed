"""Parsing of user input: quantities with units, booleans, choices and keys."""
