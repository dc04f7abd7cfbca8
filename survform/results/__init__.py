"""The classes that give every fit its methods."""
