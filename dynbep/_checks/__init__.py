"""The three checks: the geometric condition, hypotheses, and energy."""
