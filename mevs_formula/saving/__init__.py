"""The saved form of models and results: builtins and NumPy arrays, with a format version.

No internal class is pickled, so the package can be rearranged without breaking saved files. Only ``migrations.py``
knows what earlier releases wrote.
"""
