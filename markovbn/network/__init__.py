"""Rules, networks, their wiring and their sensitivity. Knows nothing of chains."""
