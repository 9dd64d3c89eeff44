"""What design and inference both stand on: samples, working models, policies and history."""
