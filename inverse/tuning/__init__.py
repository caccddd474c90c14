"""The noise and β, from the linearised problem: functions that return values."""
