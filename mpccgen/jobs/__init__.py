"""Jobs from files and options: estimated, run in batches, and checkpointed."""
