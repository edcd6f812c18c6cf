"""The planner's MILP: a baseline, a capacity and a share of comfort for each period."""
