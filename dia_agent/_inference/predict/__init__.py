"""The models behind `predict` and `effect_at`."""
