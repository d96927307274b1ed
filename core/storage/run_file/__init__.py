"""The HDF5 run file: its layout and checksum, its reader, and the quantities derived from it."""
