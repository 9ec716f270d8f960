"""The `iboss-stream` command, for those tests that run it in their own process."""

from iboss_stream._cli import app_with

app = app_with()
