"""Functions that print Markdown tables and measure processor time."""

import time


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(title, *cells):
    print(f"\n### {title}\n")
    print_row(*cells)
    print_row(*["---"] * len(cells))


def least_time(work, repeats=3):
    """Return the shortest processor time that `work` takes, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)
