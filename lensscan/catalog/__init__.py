"""From users' files to posterior samples under the reference prior."""
