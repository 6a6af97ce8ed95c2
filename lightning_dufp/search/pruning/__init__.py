"""The search on a CPU: cheap lower bounds rule out most rows, and exact distances are taken only for the rest."""
