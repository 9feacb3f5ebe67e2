"""The release. It stands apart, so that no module has to import the package's top."""

VERSION = "0.1.0"
