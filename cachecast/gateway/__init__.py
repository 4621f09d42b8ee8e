"""Serves the library over HTTP, where every byte comes through the air.

A request becomes a *reading*, which puts one segment at a time in the queue before the air. Each of its rounds is a
delivery like any other, and lasts as long as the air would take.
"""
