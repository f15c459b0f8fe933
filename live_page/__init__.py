"""A swarm's story as a web page, and the server that keeps it current."""
