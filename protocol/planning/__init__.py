"""Finding and proving a plan with the fewest broadcasts. See docs/algorithm.md."""
