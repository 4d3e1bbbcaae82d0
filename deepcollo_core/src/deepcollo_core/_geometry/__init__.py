"""Where a problem's equations and conditions are collocated."""
