"""Links that change: a table of mean powers for each slot, and the models that draw them."""
