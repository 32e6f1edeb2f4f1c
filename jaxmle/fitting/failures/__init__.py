"""Find out why a direct fit failed, try again where that may help, and say what happened."""
