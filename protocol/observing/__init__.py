"""What can be known of a swarm from its control messages alone."""
