"""Speed against peers, at equal accuracy. Run `python -m benchmarks --help` from the repository's root."""
