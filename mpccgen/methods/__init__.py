"""Reference -> Correlation: each way to correlate a molecule, with what it will take."""
