"""The method developer's commands."""
