"""The release. It stands apart so that any layer can import it without the public names."""

__version__ = "0.3.0"
