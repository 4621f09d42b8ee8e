"""The interface of a scheme, the registry, and one file for each built-in scheme.

A scheme places, and names a delivery. The rest of cachecast holds it as a `LoadedScheme`, whoever wrote it.
"""
