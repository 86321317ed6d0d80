"""The NWB extension: writing results into a file, and reading them back."""
