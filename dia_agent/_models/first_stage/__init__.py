"""The model of uptake: who takes the treatment, under which nudge."""
