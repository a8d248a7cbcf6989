AutoStep = pilot_budget = None
