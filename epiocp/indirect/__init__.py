"""The indirect method: a Pontryagin sweep that shares no numerics with the direct one."""
