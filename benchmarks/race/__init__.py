"""The race between homjax and its peers: `python -m benchmarks.race --help`."""
