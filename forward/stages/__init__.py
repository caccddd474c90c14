"""The offline and online stages of Case I and Case II."""
