"""What each load is doing between reports."""
