"""Who is there, who still answers, and when a new view starts."""
