"""Reading recordings, and writing NWB files."""
