"""The compiled loops of learning: reports in little room, and the filter of a room."""
