"""Simulated catalogs of events, with lensed images among them, and posterior samples for each event."""

REVISION = 4  # raise it when the same settings come to give other files
