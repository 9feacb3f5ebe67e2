"""The version number, in a separate module so that no module has to import the top-level package."""

VERSION = "0.1.0"
