"""From a method to the modules that run it: shipped, cached or compiled now."""
