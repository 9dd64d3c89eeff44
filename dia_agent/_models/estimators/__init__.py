"""Two-stage estimators in torch, which the search refits and an estimate predicts from."""
