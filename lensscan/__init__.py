"""Find strongly lensed pairs in a gravitational-wave catalog."""
