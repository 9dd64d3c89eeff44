"""The statistics in torch: the paper's policy search and the estimators that it refits."""
