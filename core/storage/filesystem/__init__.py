"""File system primitives: retries after I/O errors, atomic writes, locks and signals."""
