"""The `mergecast` command. Its options and JSON are public; these modules are not."""
