"""The estimators of Lam, Zhang and Zhang: four schedules of steps and weights for one sum."""
