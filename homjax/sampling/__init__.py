"""`sample`: input checks, starting points, chains over devices, results and diagnostics."""
