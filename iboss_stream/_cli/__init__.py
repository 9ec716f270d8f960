"""The `iboss-stream` command. Commands import the heavy parts inside their bodies, so help is quick."""
