"""`sample`: its options, the moves and their plan, the two runners, and the result."""
