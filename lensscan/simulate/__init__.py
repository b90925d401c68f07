"""Mock catalogs."""
