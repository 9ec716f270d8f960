"""How far each partition has been counted, its model there, and the merge of them all."""
