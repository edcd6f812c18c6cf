"""The choice of a band for each zone: a multiple-choice knapsack, its relaxation and its MILP."""
