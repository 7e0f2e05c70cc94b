"""Three ways to the likelihood and posterior of a mixture, in NumPy. They differ in cost."""
