"""The classes in PySCF's manner, which run jobs on a user's own mean field."""
