"""Making a folder on a real disk match a manifest, without losing a byte of the user's.

    1. Hash each listed piece, and look for missing ones elsewhere in the folder.
    2. Once a plan is agreed, check that the repair fits.
    3. Write the pieces that destroy nothing. Stage the others until their file is complete.
    4. Before each change, keep what it replaces, and note what is intended.
    5. Give everything its mode and time, prune, flush, and from then on only serve.

`lifecycle.py` says when a folder may be written. Each part imports only from those before it:
`fs`, the system's calls; `scan`, what a folder holds; `backup`; `repair`; and `store`.

The folder as a whole does not change at once, only each file, and `repair/updates.py` has the one
exception to that. Owners, hard links and extended attributes are not transferred. A program that
writes to a file in the very moment of our own write can still lose that write.
"""
