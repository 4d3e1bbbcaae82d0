"""The expression language, from text to residual forms."""
