"""The jobs that compute, report and write files."""
