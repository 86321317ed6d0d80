"""From files of recordings to files of results: find the inputs, plan, run a job and write."""
