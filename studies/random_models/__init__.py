"""Seeded random models, held against a dense reference, their own rewritings, and command against command.

Everything here uses epifield's public interface alone.
"""
