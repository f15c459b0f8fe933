"""Making a folder match its manifest. `repairer.py` leads, and `updates.py` says how a file is
changed."""
