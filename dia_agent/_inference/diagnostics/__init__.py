"""The checks of the randomization and of the assumptions."""
