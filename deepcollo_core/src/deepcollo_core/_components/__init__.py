"""The base classes of everything that a plugin can register."""
