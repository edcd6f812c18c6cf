"""A building's heat network (Maasoumy et al.)."""
