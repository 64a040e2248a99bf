"""What an option may be. The command line reads this at its start, so it imports nothing."""

MAPPINGS = ("energy", "dose")
REPAINTINGS = ("layered", "volumetric")
