"""The work of the commands that span several packages, which Python callers share."""
