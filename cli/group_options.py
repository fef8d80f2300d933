"""The options of the group level, which every method has."""

from .parsing import combine

group_level = combine()
