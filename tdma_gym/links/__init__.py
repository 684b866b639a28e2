"""Links that change: an SNR matrix for each slot, and the models that draw them."""
