"""All that touches HDF5 or PyNWB: reading recordings, drafts, and our own types."""
