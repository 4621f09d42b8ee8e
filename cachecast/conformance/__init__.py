"""Tests that any agent must pass: pytest --pyargs cachecast.conformance --cachecast-agent './my-agent'"""
