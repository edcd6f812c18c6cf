"""The MILP of one MHSE window (Vrettos et al.)."""
