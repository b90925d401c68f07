"""From files on disk to posteriors under the reference prior."""
