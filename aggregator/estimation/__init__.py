"""What each load is doing between reports, and what a whole fleet draws."""
