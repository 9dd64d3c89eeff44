"""What is written for people and for other programs: the report and exports."""
