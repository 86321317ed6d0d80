"""Whole recordings, files and batches."""
