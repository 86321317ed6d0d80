"""The batch commands. Each module holds one command's job and its public functions."""
