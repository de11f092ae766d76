"""State equations and their adjoints. They know no penalty."""
