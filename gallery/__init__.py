"""The pictures of the docs, and the tables of docs/papers. From the repository's root: python -m gallery"""
