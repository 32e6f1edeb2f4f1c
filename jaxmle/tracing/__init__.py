"""Traces of users' functions and the cache of compiled programs. Only this touches a jaxpr."""
