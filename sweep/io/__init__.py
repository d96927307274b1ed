"""Reading the files that users write, and writing tables."""
