"""Long runs: many seeded tasks, in parallel and resumable, and the files that hold results."""
