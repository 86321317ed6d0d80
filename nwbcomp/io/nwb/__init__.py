"""All code that uses HDF5 or PyNWB: reading recordings, adding results, and nwbcomp's types."""
