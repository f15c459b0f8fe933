"""An agent from start to end. Read `lifecycle.py` first."""
