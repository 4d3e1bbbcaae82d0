"""Fields, collocation systems and their solution."""
