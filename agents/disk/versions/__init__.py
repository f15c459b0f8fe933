"""Taking a folder from one published version to another.

    1. Compare the manifest that was applied with the new one. Only paths that differ are *due*.
    2. Repair just those, but into drafts. All other files are served on trust, and never written.
    3. Once every draft is whole, record that the *switch* has begun.
    4. Move what was withdrawn into the backup, and rename the drafts into place.
    5. Record the version as applied. A run that finds step 3 without this one ends the switch.

So the work follows the size of the change, and an edit stays until its file is due.
"""
