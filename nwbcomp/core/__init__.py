"""Errors, checks and the types that every layer shares."""
