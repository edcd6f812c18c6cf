"""What a grid operator buys."""
