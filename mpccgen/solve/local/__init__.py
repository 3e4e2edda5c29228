"""The local method: every occupied orbital is a fragment. `driver.py` reads from top to bottom."""
