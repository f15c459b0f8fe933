"""What a folder holds. Nothing here changes a listed path."""
