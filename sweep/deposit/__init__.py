"""A study as one zip file, from which others can check and regenerate its tables."""
