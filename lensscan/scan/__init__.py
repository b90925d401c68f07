"""A scan from files to the store. The modules here are its steps; `pipeline` puts them in order."""
