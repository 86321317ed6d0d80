"""From files of recordings to files of results: discover, plan, run a job, write."""
