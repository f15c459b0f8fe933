"""Making a folder match its manifest. `repairer.py` leads, and `methods.py` says how a file is
changed."""
