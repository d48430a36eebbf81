"""The public verbs: their arguments, checks and steps, over any engine."""
