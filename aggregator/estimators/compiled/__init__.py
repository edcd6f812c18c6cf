"""The particles' inner loops, compiled. Only the step of a room is particular to one device."""
