"""Persistence of a run.

An unfinished run appends rows to a journal and writes small checkpoints (`checkpoint`). At each
stop the journal is packed into one HDF5 file (`run_file`), which is replaced atomically and never
edited in place. `filesystem` provides the locks and the retries after I/O errors, which never count
as corruption. `migrations` reads what earlier releases wrote.
"""
