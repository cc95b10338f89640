"""The pictures and tables of docs/papers. From the repository's root: python -m gallery"""
