"""Sources, lenses and detectors, as plain functions of arrays."""
