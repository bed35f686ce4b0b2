"""`optimum`: the least weighted sum, with derivatives from the conditions of optimality."""
