"""What the rules are made of: the interface, episodes, optimizers and importance ratios."""
