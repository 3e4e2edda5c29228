"""Tile loops on Dask workers."""
