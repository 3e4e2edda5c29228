"""Calculations and jobs on a Dask cluster."""
