"""The paper's policy search, in torch."""
