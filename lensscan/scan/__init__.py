"""Tiles, scheduling, the store and ranking."""
