"""From a table's time stamps to a steady clock, and to a value for each step."""
