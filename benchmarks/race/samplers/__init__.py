"""One module a library. Each has `laps(job, ready, **settings)`, which yields ever longer runs."""
