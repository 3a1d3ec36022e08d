"""The one form that every problem becomes, and the ways in which a solve can end.

In: functions of scalar times. Out: their samples on arrays of times.
"""
