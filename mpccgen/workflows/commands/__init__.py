"""The chemist's commands."""
