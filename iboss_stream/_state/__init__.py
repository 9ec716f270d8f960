"""What a model keeps, how a batch or a merge changes it, and how it is saved."""
