"""Result folders: their identity, lock and files."""
