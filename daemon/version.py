"""The release. docs/running/upgrading.md says what a user must do for each."""

VERSION = "0.5.1"
